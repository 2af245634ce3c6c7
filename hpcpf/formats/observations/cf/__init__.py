"""What a NetCDF file says of an observed variable, with a module for each question."""

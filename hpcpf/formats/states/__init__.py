"""Models' states in NetCDF files."""

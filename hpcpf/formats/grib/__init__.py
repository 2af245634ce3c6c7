"""GRIB files of editions 1 and 2, through cfgrib and ecCodes, shown as NetCDF files."""

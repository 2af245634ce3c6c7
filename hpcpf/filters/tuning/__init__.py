"""An inflation and a radius that the filter finds for itself."""

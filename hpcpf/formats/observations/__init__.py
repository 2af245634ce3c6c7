"""Files of observations, each read into the same `Table`."""

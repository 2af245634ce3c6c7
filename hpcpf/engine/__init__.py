"""One cycle: a forecast, and an analysis that is a list of stages. It knows no file."""

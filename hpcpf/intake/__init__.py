"""From a table of observations to those that a cycle can use: placed, thinned and sorted."""

"""Grids, FFTs, covariances, random streams, weights and resampling."""

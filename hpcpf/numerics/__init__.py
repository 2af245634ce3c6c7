"""FFTs, covariances, random streams, weights, resampling and transport."""

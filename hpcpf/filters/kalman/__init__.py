"""Ensemble Kalman filters: the baselines."""

"""Numba's settings, vector instructions and threads."""

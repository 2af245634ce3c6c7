"""Filters that steer the forecast and correct for it with global weights."""

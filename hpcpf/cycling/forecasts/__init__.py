"""Forecasts that are branched from analyses: verified within a run, or issued after it."""

"""Correlations between observations' errors, known by the action of their powers."""

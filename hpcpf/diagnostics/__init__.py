"""Scores, their history, and timers."""

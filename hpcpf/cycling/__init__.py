"""Experiments over time: the Assimilator, its observations and twin, and runs in a folder."""

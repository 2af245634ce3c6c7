"""Experiment files, presets and plug-ins, checked, and the resources that they need."""

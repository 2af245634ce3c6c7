"""Ensemble transforms, each written once for global and local use."""

"""Localization, and the particle filters that exist only with it."""

"""Configuration, presets and the cycle loop."""

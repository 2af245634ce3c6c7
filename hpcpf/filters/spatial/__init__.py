"""Particle filters that run over space: van Leeuwen et al. (2019), section 4.3."""

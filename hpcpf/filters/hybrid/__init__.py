"""Between particle filters and Kalman filters: van Leeuwen et al. (2019), section 5."""

"""Where observations are, what they measure, and how they err."""

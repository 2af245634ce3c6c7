"""Models, their errors, and the loop that steps particles forward."""

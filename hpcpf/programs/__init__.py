"""Models that are programs: their settings, their folders, and running them."""

"""From the folders of runs and sweeps to figures and reports."""

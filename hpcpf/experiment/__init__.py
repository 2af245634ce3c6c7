"""The cycle loop, the analysis step, twins, recording and resuming."""

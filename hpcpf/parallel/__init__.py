"""Everything that moves between ranks. No other package imports mpi4py."""

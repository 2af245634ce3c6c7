"""The model error's correlation, (1 + r/d) exp(−r/d), on any layout: Matérn's, of order 3/2."""

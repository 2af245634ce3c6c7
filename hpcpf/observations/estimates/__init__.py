"""What the innovations show of the observations' errors: their size, biases and outliers.

All of it runs on one rank. Values are in units of each observation's stated error, except biases,
which have the observations' own units.
"""

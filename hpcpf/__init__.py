"""MPI-parallel particle filters for data assimilation.

The command line and the files it reads and writes are the interface. Subpackages are private.
"""

__version__ = "0.1.0"
__all__ = ["__version__"]

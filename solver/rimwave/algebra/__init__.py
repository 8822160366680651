"""Distributed vectors, and operators as sums of blocks. It knows no mesh."""

import mpi4py.MPI  # noqa: F401  (the DOLFINx wheel needs it loaded first)

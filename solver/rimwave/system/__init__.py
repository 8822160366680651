"""From a case and a mesh to M u'' + B(t) u' + K u = F(t, u)."""

import mpi4py.MPI  # noqa: F401  (the DOLFINx wheel needs it loaded first)

"""Built-in shapes and users' files, as checked, distributed DOLFINx meshes with named groups."""

import mpi4py.MPI  # noqa: F401  (the DOLFINx wheel needs it loaded first)

"""Built-in shapes and users' files, as checked, distributed DOLFINx meshes with named groups."""

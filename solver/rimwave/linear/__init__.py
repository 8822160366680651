"""The choice and reuse of PETSc solvers."""

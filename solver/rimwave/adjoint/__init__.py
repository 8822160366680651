"""The gradient of an objective, by the discrete adjoint. docs/methods.md describes it."""

"""A user's own UFL forms as a `System`."""

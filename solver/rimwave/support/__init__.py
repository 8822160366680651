"""Errors, the machine, signals, and failing together."""

"""The case model, its reader, and formulas."""

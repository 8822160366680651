"""Compiled loops over plain arrays, their build and their cache."""

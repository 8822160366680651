"""Observers, and the files that they write."""

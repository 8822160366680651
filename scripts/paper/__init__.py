"""Reproduces the numerical results of Jiao, Li and Zhao, arXiv:2410.20784."""

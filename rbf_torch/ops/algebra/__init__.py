"""Factorisations of kernel systems, and linear maps."""

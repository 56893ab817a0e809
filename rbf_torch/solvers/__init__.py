"""Factorise once, solve many: interpolation, least squares and their polynomial tail."""

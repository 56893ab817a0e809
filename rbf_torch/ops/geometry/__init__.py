"""Distances, neighbours, orders and covers of sets of points."""

"""Kernel matrices, and the values and derivatives of sums of kernels."""

"""The kernels and the monomials, with their derivatives."""

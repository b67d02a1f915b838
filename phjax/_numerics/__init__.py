"""Numerical kernels that know nothing of insurance."""

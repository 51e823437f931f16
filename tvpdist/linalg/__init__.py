"""Householder and Givens transformations and BLAS, for compiled code."""

"""Compiled likelihoods and their search."""

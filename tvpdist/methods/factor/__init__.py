"""Σ = diag(d) + F Fᵀ: exact estimates at a cost linear in the number of regressions.

Given the factor scores f the regressions are separate. So each is filtered alone, and tells the
coordinator what it knows about f (`local.reduce`); the coordinator solves for f (`coupled.solve`); and
each regression then allows for the estimated scores and their covariance (`local.finish`).
"""

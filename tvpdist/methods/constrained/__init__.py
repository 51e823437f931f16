"""Constraints R β = q that the start cannot carry, because it is diffuse or is forgotten.

The drift leaves R β as it is, so the constraints hold in every period if they hold in one. The dense state
is therefore filtered and smoothed without them, and they are imposed whenever it is read (`posterior.py`).
"""

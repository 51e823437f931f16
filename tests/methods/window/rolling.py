"""Shortcuts that the tests of windows share."""

METHODS = ["orthogonal", "hyperbolic", "afresh", "auto"]


def roll(case, window, method, **options):
    return case.model().rolling(case.noise(), window, method=method, **options)

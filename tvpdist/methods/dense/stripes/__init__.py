"""Drift and merge on a state that is cut into stripes of whole regressions."""

"""Benchmarks. Each runs as `python -m benchmarks.NAME` and prints Markdown tables."""

import os

# A small call that warms up must compile what the timed calls use.
os.environ.setdefault("TVPDIST_COMPILE", "always")

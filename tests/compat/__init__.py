"""What tvpdist 0.1.0 wrote and computed, and tests that every later release agrees with it.

The tests use the public API and the command line alone. Nothing in version1/ is ever regenerated.
"""

"""What tvpdist 0.1.0 wrote and computed, and tests that every later release agrees with it.

The tests use the public API and the command line alone. version2/ holds what format version 2 added. Nothing
in either folder is ever regenerated.
"""

"""Panels, and reading them from arrays, tables and files."""

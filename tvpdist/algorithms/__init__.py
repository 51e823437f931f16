"""The jobs, each written once over an engine."""

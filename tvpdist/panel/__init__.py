"""A panel: named y and x over time, wherever its numbers live."""

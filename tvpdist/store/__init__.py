"""Where results and checkpoints go: memory, or a run in Zarr."""

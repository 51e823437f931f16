"""The executor on a Dask cluster. No method imports this folder."""

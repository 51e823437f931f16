"""Where tasks run, in this process or on Dask, and how work is cut into them."""

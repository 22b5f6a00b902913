"""Fields cut into chunks, and the Dask tasks that work on them."""

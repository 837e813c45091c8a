"""A tree as processes, on this machine or on a Dask cluster."""

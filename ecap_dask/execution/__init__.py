"""``Runner.map`` on threads, processes or a Dask client."""

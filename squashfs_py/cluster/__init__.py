"""Encoding on a Dask cluster. Only `link` needs Dask."""

"""Objects on a server, through fsspec: one file for each protocol, under retries and a cache."""

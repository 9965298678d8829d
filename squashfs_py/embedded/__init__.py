"""The parts behind the Python API and the fsspec filesystem: a store inside someone else's program."""

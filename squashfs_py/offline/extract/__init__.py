"""Copying files out of a store, into a folder or a tar stream."""

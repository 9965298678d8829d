"""Encoding a store's files again: settling, recompressing and purging."""

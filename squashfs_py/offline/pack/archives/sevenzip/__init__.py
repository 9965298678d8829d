"""Reads a 7z archive."""

"""Reads a SquashFS 4.0 image."""

"""Compression algorithms, and a chooser that picks among them."""

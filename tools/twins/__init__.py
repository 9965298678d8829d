"""Runs the same random operations on a mount and on a real directory, and compares them."""

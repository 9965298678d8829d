"""Returning dead space."""

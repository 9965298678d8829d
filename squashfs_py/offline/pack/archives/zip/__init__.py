"""Reads zip archives."""

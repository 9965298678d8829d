"""Reads tar and zip archives that nobody vouches for, in bounded memory."""

"""Measures every algorithm on the user's files, for each kind of file."""

"""A compressed filesystem that you can write to."""

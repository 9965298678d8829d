"""Output that appears whole or not at all, and replaces nothing unless told to."""

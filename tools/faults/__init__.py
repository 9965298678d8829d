"""A disk that fails at each call in turn. Run `python -m tools.faults`."""

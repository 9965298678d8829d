"""A scanner for each kind of container: `scan(cursor)` yields its streams. It may be started anywhere in a file."""

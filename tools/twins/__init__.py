"""Runs the same random operations on a mount and on a real directory, and compares them.

Each call is made as one of three users, with snapshots, remounts and compactions between. It steps around the
deviations and limits in docs/posix.md.
"""

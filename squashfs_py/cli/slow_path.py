"""Tells the user of an installation that lacks the C modules."""

from sqcodecs import console, native


def warn_if_slow(prog: str) -> None:
    if native.load("sketch") is None:
        console.warn(
            prog, "on the slow path, without its C modules; install a C compiler and reinstall squashfs-py"
        )

"""What a process that we start may know."""

import os


def environment() -> dict[str, str]:
    """Ours, without passwords. Some children parse strangers' files, and a crash report would have all of it."""
    return {name: value for name, value in os.environ.items() if "PASSWORD" not in name}

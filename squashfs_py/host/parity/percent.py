"""How much parity a store has, as people type it."""

import re

DEFAULT_PERCENT = 1
MAX_PERCENT = 100


def parse_percent(text: str) -> int:
    """Raises ValueError with a message for the user."""
    found = re.fullmatch(r"([0-9]{1,9})(?:\.0*)?\s*%?", text.strip())
    if not found or int(found[1]) > MAX_PERCENT:
        raise ValueError(
            f"{text[:40]!r} is no amount of parity; give a whole percent from 0 to {MAX_PERCENT}"
        )
    return int(found[1])

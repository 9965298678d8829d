"""Sizes as people write them."""

import re

_PREFIXES = "kmgtpe"


def parse_size(text: str) -> int:
    """Read `4096`, `512M`, `1.5g` or `1GiB`. Units are powers of 1024, but `1GB` is 10**9 as in GNU tools."""
    match = re.fullmatch(
        r"([0-9]{0,20})(?:\.([0-9]{1,20}))? ?(?:([kmgtpe])(ib?|b)?|b)?", text.strip().lower()
    )
    if not match or not (match[1] or match[2]) or (match[2] and not match[3]):
        raise ValueError(f"{text!r} is not a size; write it like 4096, 512M or 1.5GiB")
    whole, fraction, prefix, suffix = match.groups("")
    unit: int = (1000 if suffix == "b" else 1024) ** (_PREFIXES.index(prefix) + 1) if prefix else 1
    scale: int = 10 ** len(fraction)
    return int(whole + fraction) * unit // scale


def format_size(size: float) -> str:
    """`812 B`, `1.5 KiB`, `91.6 MiB`."""
    unit = "B"
    for prefix in _PREFIXES:
        if round(abs(size), 1) < 1024:
            break
        size /= 1024
        unit = f"{prefix.upper()}iB"
    return f"{size:.0f} B" if unit == "B" else f"{size:.1f} {unit}"

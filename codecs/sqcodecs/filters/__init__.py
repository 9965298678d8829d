"""Reversible rewrites that keep a block's length and make it compress better. See docs/format/filters.md."""

from .filter import Filter, arm64, delta, gettext, name_of, planes, x86
from .recognise import suggest

__all__ = ["Filter", "arm64", "delta", "gettext", "name_of", "planes", "suggest", "x86"]

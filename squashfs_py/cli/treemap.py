"""A treemap of a store as SVG. Area is stored bytes; colour is how well they compressed."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from sqcodecs.console import format_size, printable
from sqcodecs.console.page import as_text

from ..offline.stats.figures import Branch, Share

RATIO_STEPS = (1.5, 3, 6, 12)
COLOURS = ("#f4b183", "#f7e3a1", "#cfe8c4", "#9fd3d6", "#8fb4e3")

_WIDTH, _HEIGHT = 1080, 620
_LABEL_HEIGHT = 16
_CHARACTER_WIDTH = 6.7
_MARGIN = 2


class Box(NamedTuple):
    x: float
    y: float
    width: float
    height: float


def treemap(top: Branch) -> str:
    shapes = "\n".join(_inside(top, Box(0, 0, _WIDTH, _HEIGHT)))
    return f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="Treemap of stored bytes">{shapes}</svg>'


def divide(box: Box, weights: Sequence[float]) -> Iterator[Box]:
    """A box for each positive weight, in proportion. Halving the weights across the longer side keeps them squarish."""
    if len(weights) <= 1:
        yield from [box] * len(weights)
        return
    total, first, cut = sum(weights), weights[0], 1
    while cut < len(weights) - 1 and first + weights[cut] / 2 < total / 2:
        first, cut = first + weights[cut], cut + 1
    x, y, width, height = box
    part = first / total
    if width >= height:
        halves = Box(x, y, width * part, height), Box(x + width * part, y, width * (1 - part), height)
    else:
        halves = Box(x, y, width, height * part), Box(x, y + height * part, width, height * (1 - part))
    yield from divide(halves[0], weights[:cut])
    yield from divide(halves[1], weights[cut:])


def _inside(directory: Branch, box: Box) -> Iterator[str]:
    entries = list(directory.entries)
    rest = Share(directory.share.count, directory.share.size, directory.share.stored)
    for entry in entries:
        rest.add(Share(-entry.share.count, -entry.share.size, -entry.share.stored))
    if rest.stored >= 1:
        path = b"/".join(filter(None, [directory.path, b"(%d smaller)" % rest.count]))
        entries.append(Branch(path, rest, is_directory=False))
    entries.sort(key=lambda entry: -entry.share.stored)
    for entry, place in zip(entries, divide(box, [entry.share.stored for entry in entries]), strict=True):
        yield from _tile(entry, place)


def _tile(branch: Branch, box: Box) -> Iterator[str]:
    start = branch.path.rfind(b"/") + 1
    while len(branch.entries) == 1 and branch.entries[0].share.stored > 0.98 * branch.share.stored:
        branch = branch.entries[0]  # a frame for each level of such a chain would leave no room
    share = branch.share
    x, y, width, height = box
    is_frame = bool(branch.entries) and width > 60 and height > 3 * _LABEL_HEIGHT
    ratio = share.size / share.stored
    colour = "#eef0f3" if is_frame else COLOURS[bisect_right(RATIO_STEPS, ratio)]
    slash = b"/" * branch.is_directory
    tip = f"{as_text(branch.path + slash)}\n{format_size(share.size)} in {format_size(share.stored)} ({ratio:.1f}x)"
    place = f'x="{x:.1f}" y="{y:.1f}" width="{width:.1f}" height="{height:.1f}"'
    yield f'<rect {place} fill="{colour}"><title>{tip}</title></rect>'
    room = int((width - 6) / _CHARACTER_WIDTH)
    if room >= 4 and height >= _LABEL_HEIGHT:
        label = printable(branch.path[start:] + slash)
        label = label if len(label) <= room else label[: room - 1] + "…"
        yield f'<svg {place}><text x="3" y="12">{as_text(label)}</text></svg>'  # which clips wide characters
    if is_frame:
        inner = Box(x + _MARGIN, y + _LABEL_HEIGHT, width - 2 * _MARGIN, height - _LABEL_HEIGHT - _MARGIN)
        yield from _inside(branch, inner)

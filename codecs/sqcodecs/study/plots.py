"""A study's plots, as SVG that needs no script, style sheet or font from elsewhere."""

import math
from collections.abc import Callable, Iterator, Sequence
from html import escape
from itertools import product

from .measure import KindReport, Result

_INK, _FAINT, _GRID, _ACCENT = "#1c2430", "#667085", "#e4e7ec", "#1d5fb4"
_WIDTH, _HEIGHT = 520, 340
_LEFT, _RIGHT, _TOP, _BOTTOM = 48, 500, 14, 296  # the edges of a scatter plot's field
_LETTER, _LINE = 6.6, 12  # the room that a label takes

Box = tuple[float, float, float, float]  # left, top, right, bottom


def overview(reports: Sequence[KindReport]) -> str:
    """A grid of ratios: a row for each kind, a column for each algorithm, darker where nearer the best."""
    ratios = [{result.algorithm: result.ratio for result in report.results} for report in reports]
    names = sorted(ratios[0], key=lambda name: -sum(row[name] / max(row.values()) for row in ratios))
    left, top, width, height = 122, 28, 58, 28
    parts = [_text(left + (x + 0.5) * width, top - 9, name) for x, name in enumerate(names)]
    for y, (report, row) in enumerate(zip(reports, ratios, strict=True)):
        parts.append(_text(left - 8, top + y * height + 18, report.kind, anchor="end"))
        best = max(row.values())
        for x, name in enumerate(names):
            # By the gain over storing it raw, so that a row in which nothing shrinks stays pale.
            shade = 0.04 + 0.96 * min(max(row[name] - 1, 0) / max(best - 1, 0.25), 1) ** 2
            parts.append(
                f'<rect x="{left + x * width + 1}" y="{top + y * height + 1}" width="{width - 2}" '
                f'height="{height - 2}" rx="3" fill="{_ACCENT}" fill-opacity="{shade:.2f}"/>'
            )
            label = f"{row[name]:.2f}" if row[name] < 100 else f"{row[name]:.0f}"
            colour = "#fff" if shade > 0.72 else _INK
            place = left + (x + 0.5) * width, top + y * height + 18
            parts.append(_text(*place, label, colour, is_bold=row[name] == best))
    size = left + len(names) * width + 8, top + len(reports) * height + 8
    return _svg(*size, "Compression ratio of each algorithm on each kind of file", parts)


def scatter(report: KindReport, speed: Callable[[Result], float], direction: str) -> str:
    """Ratio against speed. A filled point is one that no other algorithm beats in both."""
    results = [result for result in report.results if result.algorithm != "raw" and result.ratio]
    powers = [math.log10(speed(result)) for result in results]
    low = math.floor(min(powers, default=0))
    high = max(math.ceil(max(powers, default=0)), low + 1)
    largest = max((result.ratio for result in results), default=1) * 1.08
    step = _round_step(largest / 6)

    def place(power: float, ratio: float) -> tuple[float, float]:
        x = _LEFT + (power - low) / (high - low) * (_RIGHT - _LEFT)
        return x, _BOTTOM - ratio / largest * (_BOTTOM - _TOP)

    parts = [
        _text((_LEFT + _RIGHT) / 2, _HEIGHT - 8, f"{direction}, MB/s", _FAINT),
        f'<g transform="translate(12 {_BOTTOM / 2}) rotate(-90)">{_text(0, 0, "ratio", _FAINT)}</g>',
    ]
    for power in range(low, high + 1):
        x, _ = place(power, 0)
        parts += [_line(x, _TOP, x, _BOTTOM), _text(x, _BOTTOM + 16, f"{10.0**power:,g}", _FAINT)]
    for tick in range(int(largest / step) + 1):
        _, y = place(low, tick * step)
        parts += [_line(_LEFT, y, _RIGHT, y), _text(_LEFT - 6, y + 4, f"{tick * step:g}", _FAINT, "end")]
    points = [place(power, result.ratio) for power, result in zip(powers, results, strict=True)]
    taken: list[Box] = [(x - 4, y - 4, x + 4, y + 4) for x, y in points]
    for result, (x, y) in zip(results, points, strict=True):
        is_beaten = any(other.ratio > result.ratio and speed(other) > speed(result) for other in results)
        left, top, right, bottom = box = _free_box(x, y, len(result.algorithm) * _LETTER, taken)
        taken.append(box)
        parts += [
            _line(x, y, min(max(x, left), right), min(max(y, top), bottom), "#98a2b3"),
            f'<circle cx="{x:.1f}" cy="{y:.1f}" r="4" stroke="{_ACCENT}" '
            f'fill="{"#fff" if is_beaten else _ACCENT}"/>',
            _text((left + right) / 2, bottom - 2, result.algorithm),
        ]
    return _svg(_WIDTH, _HEIGHT, f"{report.kind}: ratio against {direction} speed", parts)


def _free_box(x: float, y: float, width: float, taken: Sequence[Box]) -> Box:
    """The nearest place for a point's label that covers nothing else."""
    boxes = [box for box in _boxes_around(x, y, width) if box[0] > _LEFT and box[2] < _WIDTH and box[1] > 0]
    return min(boxes, key=lambda box: sum(_overlap(box, other) for other in taken) + (box[3] > _BOTTOM))


def _boxes_around(x: float, y: float, width: float) -> Iterator[Box]:
    sides = ((1, 0), (-1, 0), (0, -1), (0, 1), (1, -1), (1, 1), (-1, -1), (-1, 1))
    for gap, (across, down) in product((6, 18, 31, 44, 57), sides):
        left = x + across * (min(gap, 18) + width / 2) - width / 2
        top = y + down * (gap + _LINE / 2) - _LINE / 2
        yield left, top, left + width, top + _LINE


def _overlap(a: Box, b: Box) -> bool:
    return a[0] < b[2] and b[0] < a[2] and a[1] < b[3] and b[1] < a[3]


def _round_step(least: float) -> float:
    power = 10.0 ** math.floor(math.log10(least))
    return next(factor * power for factor in (1, 2, 5, 10) if factor * power >= least)


def _line(x1: float, y1: float, x2: float, y2: float, colour: str = _GRID) -> str:
    return f'<path d="M{x1:.1f} {y1:.1f}L{x2:.1f} {y2:.1f}" stroke="{colour}"/>'


def _text(
    x: float, y: float, text: str, colour: str = _INK, anchor: str = "middle", is_bold: bool = False
) -> str:
    weight = ' font-weight="bold"' * is_bold
    return (
        f'<text x="{x:.1f}" y="{y:.1f}" fill="{colour}" text-anchor="{anchor}"{weight}>{escape(text)}</text>'
    )


def _svg(width: int, height: int, title: str, parts: Sequence[str]) -> str:
    opening = (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
        f'viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="11.5" role="img" '
        f'aria-label="{escape(title)}">'
    )
    return "\n".join([opening, '<rect width="100%" height="100%" fill="#fff"/>', *parts, "</svg>"])

"""A study as text and as JSON."""

from collections.abc import Sequence

from .. import console
from ..version import VERSION
from .measure import KindReport, Result

COLUMNS = ("algorithm", "ratio", "compress MB/s", "decompress MB/s", "wins")


def cells(result: Result) -> tuple[str, ...]:
    speeds = ["-" if result.algorithm == "raw" else _speed(speed) for speed in result[3:5]]
    return result.algorithm, f"{result.ratio:.2f}", *speeds, str(result.wins)


def extent(report: KindReport) -> str:
    """How many files there are, and how much of them was measured."""
    whole = f"{report.files:,} file{'s' * (report.files != 1)}, {console.format_size(report.size)}"
    if report.sampled_size == report.size:
        return whole
    return f"{whole}; measured {console.format_size(report.sampled_size)} from {report.sampled_files:,}"


def never_wins(reports: Sequence[KindReport]) -> list[str]:
    results = [result for report in reports for result in report.results]
    winners = {result.algorithm for result in results if result.wins}
    return sorted({result.algorithm for result in results} - winners - {"raw"})


def as_text(reports: Sequence[KindReport]) -> str:
    parts = [
        f"{report.kind}: {extent(report)}\n{console.table(map(cells, report.results), COLUMNS)}"
        for report in reports
    ]
    if losers := never_wins(reports):
        parts.append(f"Never the smallest: {', '.join(losers)}")
    return "\n\n".join(parts)


def as_document(reports: Sequence[KindReport]) -> dict[str, object]:
    kinds = [
        report._asdict() | {"results": [each._asdict() for each in report.results]} for report in reports
    ]
    return {"version": VERSION, "kinds": kinds, "never_wins": never_wins(reports)}


def _speed(speed: float) -> str:
    return f"{speed:,.0f}" if speed >= 100 else f"{speed:.1f}" if speed >= 1 else f"{speed:.2f}"

"""One result: our figure, the others measured beside it, and its target."""

from dataclasses import dataclass, field
from typing import Literal

OURS = "squashfs-py"

Unit = Literal["seconds", "bytes", "count"]


@dataclass(frozen=True)
class Row:
    """`limit` bounds our figure divided by that of `peer`, or the figure itself if there is no peer."""

    title: str
    unit: Unit
    figures: dict[str, float]
    limit: float | None = None
    peer: str | None = None
    messages: dict[str, int] = field(default_factory=dict)
    cpu: dict[str, float] = field(default_factory=dict)

    @property
    def judged(self) -> float:
        return self.figures[OURS] / (self.figures[self.peer] if self.peer else 1)

    @property
    def verdict(self) -> str:
        if self.limit is None:
            return ""
        return "met" if self.judged <= self.limit else "missed"


def show(value: float, unit: Unit) -> str:
    if unit == "count":
        return f"{value:,.0f}"
    steps = {
        "bytes": ((1e9, "GB"), (1e6, "MB"), (1e3, "kB"), (1, "B")),
        "seconds": ((1, "s"), (1e-3, "ms"), (1e-6, "µs")),
    }[unit]
    step, name = next((pair for pair in steps if value >= 0.9995 * pair[0]), steps[-1])
    return f"{value / step:,.0f} {name}" if value / step >= 100 else f"{value / step:.3g} {name}"

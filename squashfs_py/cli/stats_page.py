"""A store's statistics as one HTML file."""

from sqcodecs.console.page import as_text, document, row

from ..offline.stats.advice import advice
from ..offline.stats.figures import Stats
from .stats_report import Table, headline, tables
from .treemap import COLOURS, RATIO_STEPS, treemap

_STYLE = """
body > svg { width: 100%; height: auto }
rect { stroke: #fff }
rect:hover { stroke: #1c2430 }
text { font: 11px monospace; fill: #1c2430; pointer-events: none }
.key { padding: .1rem .5rem; color: #1c2430; white-space: nowrap }
td:first-child { overflow-wrap: anywhere; min-width: 8rem }
td + td { white-space: nowrap }
"""


def as_html(stats: Stats, store: str) -> str:
    labels = [f"under {RATIO_STEPS[0]}x", *(f"from {step}x" for step in RATIO_STEPS)]
    keys = " ".join(
        f'<span class="key" style="background: {colour}">{label}</span>'
        for colour, label in zip(COLOURS, labels, strict=True)
    )
    picture = f"<p>Area is stored bytes, and colour the ratio: {keys}</p>\n{treemap(stats.top)}"
    lines = filter(None, [f"{store}: {headline(stats)}", advice(stats)])
    body = "".join(f"<p>{as_text(line)}</p>\n" for line in lines) + f"{picture if stats.data else ''}\n"
    return document("Where the bytes are", _STYLE, body + "".join(map(_section, tables(stats))))


def _section(table: Table) -> str:
    rows = "\n".join([row("th", table.header), *(row("td", cells) for cells in table.rows)])
    note = f"<p>{table.note}</p>" if table.note else ""
    return (
        f'<h2>{table.title}</h2>\n{note}<div class="wide"><table>{rows}</table></div>\n' if table.rows else ""
    )

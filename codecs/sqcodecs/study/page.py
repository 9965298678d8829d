"""A study as one HTML file that loads nothing else."""

from collections.abc import Sequence

from ..console.page import as_text, document, row
from .measure import KindReport
from .plots import overview, scatter
from .report import COLUMNS, cells, extent, never_wins

_STYLE = """
.plots { display: flex; flex-wrap: wrap; gap: 1rem }
.plots svg { max-width: 100%; height: auto }
summary { cursor: pointer; color: #1d5fb4 }
"""


def as_html(reports: Sequence[KindReport], paths: Sequence[str]) -> str:
    losers = never_wins(reports)
    body = f"""<p>Of {as_text(", ".join(paths))}</p>
<h2>Ratio for each kind of file</h2>
<p>Original size divided by compressed size, each file on its own. The best of a row is bold.
{f"Never the smallest for any file: {', '.join(losers)}." if losers else ""}</p>
<div class="wide">{overview(reports)}</div>
<p>In the plots below, up is smaller and right is faster, on one core.
No algorithm beats a filled point in both.</p>
{"".join(map(_section, reports))}"""
    return document("Compression study", _STYLE, body)


def _section(report: KindReport) -> str:
    rows = "\n".join(row("td", cells(result)) for result in report.results)
    return f"""<h2>{as_text(report.kind)}</h2>
<p>{extent(report)}</p>
<div class="plots">
{scatter(report, lambda result: result.compress_speed, "compression")}
{scatter(report, lambda result: result.decompress_speed, "decompression")}
</div>
<details class="wide"><summary>Figures</summary><table>{row("th", COLUMNS)}{rows}</table></details>
"""

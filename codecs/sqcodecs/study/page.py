"""A study as one HTML file that loads nothing else."""

from collections.abc import Sequence
from html import escape

from ..console import printable
from .measure import KindReport
from .plots import overview, scatter
from .report import COLUMNS, cells, extent, never_wins

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 1080px; margin: 2rem auto; padding: 0 1rem }
h2 { margin: 2.5rem 0 0 }
p { margin: .3rem 0 1rem; color: #475467; overflow-wrap: anywhere }
.wide { overflow-x: auto }
.plots { display: flex; flex-wrap: wrap; gap: 1rem }
.plots svg { max-width: 100%; height: auto }
summary { cursor: pointer; color: #1d5fb4 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .15rem .8rem; text-align: right; border-bottom: 1px solid #e4e7ec }
th:first-child, td:first-child { text-align: left }
"""


def as_html(reports: Sequence[KindReport], paths: Sequence[str]) -> str:
    losers = never_wins(reports)
    return f"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Compression study</title>
<style>{_STYLE}</style>
<h1>Compression study</h1>
<p>Of {escape(printable(", ".join(paths)))}</p>
<h2>Ratio for each kind of file</h2>
<p>Original size divided by compressed size, each file on its own. The best of a row is bold.
{f"Never the smallest for any file: {', '.join(losers)}." if losers else ""}</p>
<div class="wide">{overview(reports)}</div>
<p>In the plots below, up is smaller and right is faster, on one core.
No algorithm beats a filled point in both.</p>
{"".join(map(_section, reports))}
</html>
"""


def _section(report: KindReport) -> str:
    rows = "\n".join(_row("td", cells(result)) for result in report.results)
    return f"""<h2>{escape(report.kind)}</h2>
<p>{extent(report)}</p>
<div class="plots">
{scatter(report, lambda result: result.compress_speed, "compression")}
{scatter(report, lambda result: result.decompress_speed, "decompression")}
</div>
<details class="wide"><summary>Figures</summary><table>{_row("th", COLUMNS)}{rows}</table></details>
"""


def _row(tag: str, texts: Sequence[str]) -> str:
    return f"<tr>{''.join(f'<{tag}>{escape(text)}</{tag}>' for text in texts)}</tr>"

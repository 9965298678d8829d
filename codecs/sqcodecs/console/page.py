"""HTML pages that load nothing else, and in which users' names stay text."""

from collections.abc import Sequence
from html import escape

from .text import printable

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 1080px; margin: 2rem auto; padding: 0 1rem }
h2 { margin: 2.5rem 0 0 }
p { margin: .3rem 0 1rem; color: #475467; overflow-wrap: anywhere }
.wide { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .15rem .8rem; text-align: right; border-bottom: 1px solid #e4e7ec }
th:first-child, td:first-child { text-align: left }
"""


def as_text(name: bytes | str) -> str:
    """Safe in an element, and in a quoted attribute."""
    return escape(printable(name))


def document(title: str, style: str, body: str) -> str:
    return f"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
<style>{_STYLE}{style}</style>
<h1>{title}</h1>
{body}
</html>
"""


def row(tag: str, cells: Sequence[bytes | str]) -> str:
    return f"<tr>{''.join(f'<{tag}>{as_text(cell)}</{tag}>' for cell in cells)}</tr>"

"""Results as text: lines for the terminal, and tables for the marked regions of the docs."""

import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from tools import corpora
from tools.bench.packers import PEERS, PROFILES, Packed
from tools.bench.process import BenchError
from tools.bench.results import Results
from tools.bench.rows import OURS, Row, show
from tools.bench.sections import SECTIONS

_HEADINGS = ("Work", OURS, "Against", "Ratio", "Target", "CPU, ours and theirs", "Also measured")


def _cells(row: Row) -> list[str]:
    def named(name: str) -> str:
        return f"{name}: {show(row.figures[name], row.unit)}"

    target = ""
    if row.limit is not None:
        target = "≤ " + (f"{row.limit:g}" if row.peer else show(row.limit, row.unit))
    return [
        row.title,
        show(row.figures[OURS], row.unit),
        named(row.peer) if row.peer else "",
        f"{row.judged:.3f}" if row.peer and row.judged < 2 else f"{row.judged:,.1f}" if row.peer else "",
        target + (", **missed**" if row.verdict == "missed" else ""),
        " / ".join(show(seconds, "seconds") for seconds in row.cpu.values()),
        "; ".join(named(name) for name in row.figures if name not in (OURS, row.peer)),
    ]


def _messages(row: Row) -> str:
    return ", ".join(f"{name} {count:,}" for name, count in row.messages.items())


def terminal_lines(row: Row) -> str:
    title, ours, against, ratio, target, cpu, others = _cells(row)
    judged = "  ".join(
        cell
        for cell in (ours, against and f"({against})", ratio, target.split(", ")[0], cpu and f"CPU {cpu}")
        if cell
    )
    details = [f"\n{'':10}{detail}" for detail in (others, _messages(row)) if detail]
    return f"  {row.verdict:6}  {title}: {judged}{''.join(details)}"


def _table(headings: Sequence[str], lines: Iterable[Sequence[str]]) -> str:
    """A Markdown table, without the columns that hold nothing."""
    columns = [column for column in zip(headings, *lines, strict=True) if any(column[1:])]
    if not columns:
        return ""
    head, *body = zip(*columns, strict=True)
    cells = [head, ["---"] * len(head), *body]
    return "".join("| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |\n" for line in cells)


def _packers_table(results: Results, cell: Callable[[Packed], str], first: Sequence[list[str]] = ()) -> str:
    lines = list(first)
    for packer in (*PROFILES, *PEERS):
        measured = [results.packs.get(corpus, {}).get(packer) for corpus in corpora.BUILDERS]
        if any(measured):
            label = f"**{OURS} `{packer}`**" if packer in PROFILES else packer
            lines.append([label, *(cell(packed) if packed else "" for packed in measured)])
    return _table(["", *corpora.BUILDERS], lines)


def _size_targets(rows: Iterable[Row]) -> str:
    """A line for each target and a column for each corpus. The figures behind the ratios are in another table."""
    lines: dict[tuple[str, str, str], dict[str, str]] = {}
    for row in rows:
        corpus, _, work = row.title.partition(" at ")
        _, ours, _, ratio, target, *_ = _cells(row)
        target, comma, missed = target.partition(", ")
        lines.setdefault((work, row.peer or "", target), {})[corpus] = (ratio or ours) + comma + missed
    return _table(
        ["Work", "Against", "Target", *corpora.BUILDERS],
        (
            [*key, *(lines[key].get(corpus, "") for corpus in corpora.BUILDERS)]
            for key in sorted(lines, key=lambda key: (PROFILES.index(key[0].split("`")[1]), key))
        ),
    )


def _section_keys(results: Results, section: str) -> list[str]:
    """The section's measured experiments, in a fixed order whatever the order of the runs."""
    suffixes = ["", *(f"/{corpus}" for corpus in corpora.BUILDERS)]
    keys = [f"{section}/{name}{suffix}" for suffix in suffixes for name in SECTIONS[section]]
    return [key for key in keys if key in results.rows]


def regions(results: Results) -> dict[str, str]:
    sizes = [results.input_sizes.get(corpus) for corpus in corpora.BUILDERS]
    input_lines = [["input", *(f"{size / 1e6:.1f}" if size else "" for size in sizes)]] if any(sizes) else []
    texts = {
        "machine": results.machine + "\n",
        "sizes": _packers_table(
            results, lambda packed: f"{packed.size / 1e6:.2f} ({packed.seconds:.1f} s)", input_lines
        ),
        "memory": _packers_table(results, lambda packed: f"{packed.memory / 1e6:.0f}"),
    }
    counted = []
    for section in SECTIONS:
        keys = _section_keys(results, section)
        rows = [row for key in keys for row in results.rows[key]]
        conditions = " or ".join(sorted({f"`{results.conditions[key]}`" for key in keys}))
        table = _size_targets(rows) if section == "size" else _table(_HEADINGS, map(_cells, rows))
        texts[section] = f"{table}\nMeasured with {conditions}.\n" if rows else ""
        counted += [row for row in rows if row.messages]
    texts["messages"] = _table(
        ("Work", "Messages", "By kind"),
        ([row.title, f"{sum(row.messages.values()):,}", _messages(row)] for row in counted),
    )
    return texts


def rewrite(page: Path, texts: dict[str, str]) -> None:
    """Replace what lies between `<!-- bench:NAME -->` and `<!-- /bench -->`, where there are results for it."""

    def filled(region: re.Match[str]) -> str:
        if region[1] not in texts:
            raise BenchError(f"{page}: no table is named {region[1]!r}; choose from {', '.join(texts)}")
        text = texts[region[1]]
        return f"<!-- bench:{region[1]} -->\n{text}<!-- /bench -->" if text else region[0]

    page.write_text(re.sub(r"<!-- bench:(\w+) -->.*?<!-- /bench -->", filled, page.read_text(), flags=re.S))

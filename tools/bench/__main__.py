"""The command line: choose experiments, run them, and keep their results."""

import argparse
import compileall
import importlib.util
import os
import platform
import re
import signal
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from tools import corpora
from tools.bench import chart, report
from tools.bench.packers import size_of
from tools.bench.process import BenchError
from tools.bench.results import Results
from tools.bench.sections import SECTIONS
from tools.bench.workbench import Workbench

DOCS = Path(__file__).resolve().parents[2] / "docs"


def parse_arguments() -> argparse.Namespace:
    listing = "".join(f"\n  {section:12}{', '.join(names)}" for section, names in SECTIONS.items())
    parser = argparse.ArgumentParser(
        prog="python -m tools.bench",
        description="Measure squashfs-py beside its peers.",
        epilog=f"sections and their experiments:{listing}\n\n"
        "example:\n  python -m tools.bench size reads --corpus django --only default tar --no-limits",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("sections", nargs="*", metavar="SECTION", help="what to measure (default: everything)")
    add("--only", nargs="+", default=[], metavar="NAME", help="only these experiments")
    add("--skip", nargs="+", default=[], metavar="NAME", help="not these experiments")
    add(
        "--corpus",
        nargs="+",
        choices=corpora.BUILDERS,
        help="for `size` (default: all); the other sections take the first (default: django)",
    )
    add("--runs", type=int, default=3, help="rounds for each median (default: 3)")
    add("--scale", type=float, default=1.0, help="multiplies file counts and big files' sizes (default: 1)")
    add("--no-limits", action="store_true", help="leave out fusepy, and the peers that no target names")
    add("--cache-peers", action="store_true", help="keep the slow peers' images and times, and reuse them")
    add("--corpora", type=Path, default=corpora.DEFAULT_DIR, metavar="DIR", help="default: .corpora")
    add(
        "--work",
        type=Path,
        default=corpora.DEFAULT_DIR / "bench",
        metavar="DIR",
        help="for inputs, scratch files and results.json (default: .corpora/bench)",
    )
    add(
        "--write-docs", action="store_true", help="rewrite the docs' tables and chart; alone, measure nothing"
    )
    arguments = parser.parse_args()

    for section in arguments.sections:
        if section not in SECTIONS:
            parser.error(f"no section is named {section!r}; choose from {', '.join(SECTIONS)}")
    known = [name for section in arguments.sections or SECTIONS for name in SECTIONS[section]]
    for name in arguments.only + arguments.skip:
        if name not in known:
            parser.error(f"no experiment is named {name!r} here; choose from {', '.join(known)}")
    if arguments.runs < 1 or not arguments.scale > 0:
        parser.error("--runs and --scale must be above zero")
    return arguments


def chosen(arguments: argparse.Namespace) -> Iterator[tuple[str, str, str]]:
    """Yield (section, experiment, corpus) for all that was asked for."""
    for section, experiments in SECTIONS.items():
        if section in (arguments.sections or SECTIONS):
            names = [name for name in experiments if name in (arguments.only or experiments)]
            trees = corpora.BUILDERS if section == "size" else ["django"]
            for corpus in (arguments.corpus or list(trees))[: len(trees)]:
                yield from ((section, name, corpus) for name in names if name not in arguments.skip)


def compile_product() -> None:
    """An install leaves byte code behind; a checkout may not have any, and would start slowly."""
    for package in ("squashfs_py", "sqcodecs"):
        spec = importlib.util.find_spec(package)
        if spec is None or spec.origin is None:
            raise BenchError(f"{package} is not installed: run `pip install -e '.[bench]'`")
        compileall.compile_dir(Path(spec.origin).parent, quiet=1)


def describe_machine() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    return (
        f"{model[1] if model else platform.machine()}, {len(os.sched_getaffinity(0))} cores, "
        f"{memory:.0f} GiB of memory, Linux {platform.release().split('-')[0]}, "
        f"Python {platform.python_version()}."
    )


def run_experiment(bench: Workbench, section: str, name: str, results: Results) -> bool:
    """Replace an experiment's rows, even if it fails: an old figure must not stand in for a new one."""
    key = f"{section}/{name}" + (f"/{bench.corpus}" if section == "size" else "")
    print(key, flush=True)
    started = time.monotonic()
    rows = results.rows[key] = []
    results.conditions[key] = f"--runs {bench.runs}" + (
        f" --scale {bench.scale:g}" if bench.scale != 1 else ""
    )
    try:
        for row in SECTIONS[section][name](bench):
            rows.append(row)
            print(report.terminal_lines(row), flush=True)
    except Exception as error:  # One failure must not cost the rest of a long run.
        print(f"{key} failed: {type(error).__name__}: {error}", file=sys.stderr)
        return False
    else:
        if section == "size":
            results.packs.setdefault(bench.corpus, {}).update(bench.packs[bench.tree])
            results.input_sizes[bench.corpus] = size_of(bench.tree)
        print(f"{'':10}[{time.monotonic() - started:.0f} s]", flush=True)
        return True
    finally:
        results.save()


def measure(arguments: argparse.Namespace, results: Results) -> bool:
    compile_product()
    results.machine = describe_machine()
    work = arguments.work.resolve()
    with tempfile.TemporaryDirectory(prefix="scratch-", dir=work) as scratch:
        bench = Workbench(
            corpora_dir=arguments.corpora.resolve(),
            work=work,
            scratch=Path(scratch),
            corpus="django",
            runs=arguments.runs,
            scale=arguments.scale,
            limits=not arguments.no_limits,
            cache_peers=arguments.cache_peers,
        )
        outcomes = [
            run_experiment(replace(bench, corpus=corpus), section, name, results)
            for section, name, corpus in chosen(arguments)
        ]
    return all(outcomes)


def write_docs(results: Results) -> None:
    if not results.rows:
        raise BenchError("there are no results to write: measure first, with the same --work")
    report.rewrite(DOCS / "benchmarks.md", report.regions(results))
    if results.packs:
        chart.draw(results, DOCS / "sizes.svg")


def main() -> int:
    arguments = parse_arguments()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # Unwind, so that mounts and scratch files go.
    only_docs = arguments.write_docs and not (arguments.sections or arguments.only)
    try:
        arguments.work.mkdir(parents=True, exist_ok=True)
        results = Results(arguments.work / "results.json")
        succeeded = only_docs or measure(arguments, results)
        if arguments.write_docs:
            write_docs(results)
    except (BenchError, OSError) as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        return 130
    return 0 if succeeded else 1


if __name__ == "__main__":
    sys.exit(main())

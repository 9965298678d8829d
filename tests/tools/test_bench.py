"""The benchmark's own bookkeeping. Nothing here is timed."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tools.bench import costs, report
from tools.bench.packers import Packed
from tools.bench.process import BenchError, busy_seconds, run
from tools.bench.results import Results
from tools.bench.rows import OURS, Row, show
from tools.bench.workbench import Workbench


@pytest.mark.parametrize(
    ("limit", "peer", "verdict"),
    [(0.5, "peer", "met"), (0.49, "peer", "missed"), (2, None, "met"), (1, None, "missed"), (None, None, "")],
)
def test_verdict(limit, peer, verdict):
    assert Row("work", "seconds", {OURS: 2, "peer": 4}, limit, peer).verdict == verdict


def test_figures_take_the_nearest_unit():
    assert [show(size, "bytes") for size in (0, 999_900, 5_140_000)] == ["0 B", "1 MB", "5.14 MB"]
    assert show(0.000_25, "seconds") == "250 µs"


def test_saved_results_fill_only_the_marked_regions(tmp_path):
    results = Results(tmp_path / "results.json")
    results.rows["reads/tar"] = [Row("a | b", "seconds", {OURS: 3, "peer": 2}, 1.0, "peer", {"READ": 7})]
    results.conditions["reads/tar"] = "--runs 3"
    results.packs["django"] = {"max": Packed(3_500_000, 40, 1, 1)}
    results.save()
    page = tmp_path / "page.md"
    page.write_text("before\n<!-- bench:reads -->\nstale\n<!-- /bench -->\nafter\n")

    texts = report.regions(Results(tmp_path / "results.json"))
    report.rewrite(page, texts)

    assert r"| a \| b | 3 s | peer: 2 s | 1.500 | ≤ 1, **missed** |" in texts["reads"]
    assert "3.50 (40.0 s)" in texts["sizes"]
    assert "READ 7" in texts["messages"]
    assert page.read_text() == f"before\n<!-- bench:reads -->\n{texts['reads']}<!-- /bench -->\nafter\n"


def test_corpora_share_the_line_of_a_size_target(tmp_path):
    results = Results(tmp_path / "results.json")
    for corpus, size in ("stdlib", 1), ("mixed", 3):
        key = f"size/fast/{corpus}"
        results.rows[key] = [Row(f"{corpus} at `fast`: size", "bytes", {OURS: size, "peer": 2}, 1.0, "peer")]
        results.conditions[key] = "--runs 3"
    assert "| `fast`: size | peer | ≤ 1 | 0.500 | 1.500, **missed** |" in report.regions(results)["size"]


def test_a_region_without_results_keeps_its_figures(tmp_path):
    page = tmp_path / "page.md"
    text = "".join(f"<!-- bench:{name} -->\nfigures\n<!-- /bench -->\n" for name in ("reads", "sizes"))
    page.write_text(text)
    report.rewrite(page, report.regions(Results(tmp_path / "results.json")))
    assert page.read_text() == text


def test_each_row_is_run_on_all_cores_and_on_one(tmp_path):
    def count_cores():
        return costs.Cost(int(subprocess.check_output("nproc")), 1, {})

    cores = os.sched_getaffinity(0)
    bench = Workbench(tmp_path, tmp_path, tmp_path, "django", 1, 1, limits=False, cache_peers=False)
    samples = costs.alternate_twice(bench, {OURS: count_cores, "peer": count_cores})
    rows = costs.timed_rows("work", samples, lambda cost: cost, "peer", {costs.ONE_CORE: 0.5})
    assert [(row.title, row.figures[OURS], row.limit) for row in rows] == [
        ("work; all cores", len(cores), None),
        ("work; one core", 1, 0.5),
    ]
    assert os.sched_getaffinity(0) == cores


def test_a_failed_command_gives_no_time():
    with pytest.raises(BenchError, match="status 1: no room"):
        run(sys.executable, "-c", "raise SystemExit('no room')")


def test_the_limits_can_be_measured_at_a_small_scale(tmp_path):
    (tmp_path / "django").mkdir()
    (tmp_path / "django/file").write_text("stands in for the corpus")
    options = "--scale", "0.002", "--corpora", tmp_path, "--work", tmp_path
    run(
        "timeout",
        "100",
        sys.executable,
        "-m",
        "tools.bench",
        "limits",
        *options,
        cwd=Path(__file__).parents[2],
    )
    assert (
        report.regions(Results(tmp_path / "results.json"))["limits"].count("peak memory of the daemon") == 4
    )


def test_a_daemons_time_includes_workers_that_still_run():
    worker = "import time\nwhile time.process_time() < 0.2: pass\nprint(flush=True)\ninput()"
    daemon = f"import subprocess, sys; subprocess.run([sys.executable, '-c', {worker!r}])"
    with subprocess.Popen(
        [sys.executable, "-c", daemon], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as job:
        job.stdout.readline()
        used = busy_seconds(job.pid)
        job.communicate(b"\n", timeout=60)
    assert used >= 0.18

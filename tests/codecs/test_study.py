import gzip
import json
import random
import re
from xml.etree import ElementTree

import pytest

from sqcodecs import ALGORITHMS
from sqcodecs.cli import main
from sqcodecs.registry import by_name
from sqcodecs.study import measure
from sqcodecs.study.kinds import kind_of
from tools.samples import containers

PROSE = b"It was a long day, and the night was longer.\nNobody came.\nSo we left, slowly, at dawn.\n" * 20
KINDS = {
    "text": PROSE,
    "source code": b"import os\n\ndef main():\n    return os.name\n" * 9,
    "json": b' [\n {"a": 1}]',
    "markup": b"\xef\xbb\xbf<!doctype html><p>hi",
    "table": b"a,b,c\n" + b"1,2,3\n" * 20,
    "log": b"Jan 1 10:00:01 host started\n" * 20,
    "executable": b"\x7fELF\2\1",
    "audio": b"RIFF\n\0\0\0WAVEfmt ",
    "compressed": gzip.compress(PROSE),
    "random": random.Random(0).randbytes(2000),
    "binary": bytes(range(20)) * 50,
}


@pytest.mark.parametrize("kind", KINDS)
def test_kinds_come_from_content(kind):
    assert kind_of(KINDS[kind]) == kind


def test_a_study_measures_every_algorithm_on_each_kind(tmp_path, capsys):
    folder = tmp_path / "<script>"
    folder.mkdir()
    (folder / "misleading.png").write_bytes(PROSE)
    (folder / "noise.txt").write_bytes(KINDS["random"])
    (folder / "empty").touch()
    assert main(["study", str(folder), "--json", "--html", str(tmp_path / "page.html")]) == 0
    kinds = {
        kind["kind"]: {result["algorithm"]: result for result in kind["results"]}
        for kind in json.loads(capsys.readouterr().out)["kinds"]
    }
    assert kinds.keys() == {"text", "random"}
    assert kinds["text"].keys() == set(ALGORITHMS)
    assert kinds["text"]["deflate"]["stored_size"] == len(by_name("deflate").encode(PROSE))
    assert (kinds["random"]["raw"]["wins"], kinds["text"]["raw"]["wins"]) == (1, 0)
    page = (tmp_path / "page.html").read_text()
    assert "&lt;script&gt;" in page
    assert not re.search("<script|src=|href=", page)
    assert len([ElementTree.fromstring(svg) for svg in re.findall("<svg.*?</svg>", page, re.DOTALL)]) == 5


def test_the_table_says_how_much_was_measured(tmp_path, capsys):
    for name in "abc":
        (tmp_path / name).write_bytes(PROSE)
    assert main(["study", str(tmp_path), "-a", "lz4", "--per-file", "600", "--per-kind", "1000"]) == 0
    assert "text: 3 files, 5.1 KiB; measured 1000 B from 2" in capsys.readouterr().out


def test_nothing_to_measure_leaves_no_page(tmp_path, capsys):
    assert main(["study", str(tmp_path), "-a", "lz4", "--html", str(tmp_path / "page.html")]) == 1
    assert "nothing to measure" in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == []


def test_the_time_of_the_jpeg_workers_counts(monkeypatch):
    monkeypatch.setattr(measure, "process_time", lambda: 0.0)
    run = measure._run(by_name("jpeg"), containers.jpeg(40, 20), b"a.jpg")
    assert run.compress_time > 0 and run.decompress_time > 0

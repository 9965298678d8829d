import json
import os
import signal
import subprocess
import sys

import pytest

import sqcodecs
from sqcodecs.archive.restore import TreeWriter
from sqcodecs.cli import main
from sqcodecs.registry import by_name

SQZ = [sys.executable, "-m", "sqcodecs"]
TEXT = b"a rose is a rose is a rose\n" * 40


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "poem.txt").write_bytes(TEXT)
    (tmp_path / "dir").mkdir()
    (tmp_path / "dir/a").write_bytes(TEXT)


@pytest.fixture
def sqz(capsys):
    def run(line, status=0):
        assert main(line.split()) == status
        output = capsys.readouterr()
        return output.err if status == 1 and output.err else output.out

    return run


def test_compress_which_decompress(sqz, tmp_path):
    assert sqz("compress poem.txt -a Huffman").startswith("poem.txt.sq: 1.1 KiB -> ")
    assert sqz("which poem.txt.sq") == "huffman\n"
    assert json.loads(sqz("which poem.txt.sq --json"))["name"] == "poem.txt"
    assert "poem.txt: already exists; pass -f" in sqz("decompress poem.txt.sq", 1)
    assert "ok" in sqz("decompress --test poem.txt.sq")
    assert sqz("decompress poem.txt.sq -qo copy") == ""
    assert (tmp_path / "copy").read_bytes() == TEXT


def test_best_agrees_with_compress(sqz):
    assert sqz("best poem.txt").strip() == json.loads(sqz("compress poem.txt --json"))["algorithm"]


def test_which_lists_an_archive(sqz):
    sqz("compress dir -a lzw")
    assert json.loads(sqz("which dir.sq --json"))["files"] == [
        {"path": "a", "size": 1080, "algorithm": "lzw"}
    ]
    assert sqz("which -l dir.sq").splitlines()[1].split() == ["lzw", "1.1", "KiB", "a"]
    assert "holds a directory" in sqz("decompress -c dir.sq", 1)


@pytest.mark.parametrize(
    ("line", "start"),
    [
        ("decompress poem.txt", "poem.txt: not a .sq file"),
        ("which dir", "dir: Is a directory"),
        ("compress missing", "missing: No such file"),
        ("compress poem.txt -o missing/x", "missing/x: No such file"),
        ("compress poem.txt -fo dir", "dir: is a directory"),
        ("selftest dir poem.txt", "dir: not a regular file"),
    ],
)
def test_errors_are_one_line_that_names_the_path(sqz, line, start):
    (message,) = sqz(line, 1).splitlines()
    assert message.startswith(f"sqz: {start}")
    assert sorted(os.listdir()) == ["dir", "poem.txt"]


def test_pipes():
    packed = subprocess.check_output([*SQZ, "compress", "-"], input=TEXT)
    assert subprocess.check_output([*SQZ, "decompress"], input=packed) == TEXT


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_no_partial_output(number):
    pipe = subprocess.PIPE
    with subprocess.Popen(
        [*SQZ, "compress", "-o", "out.sq"],
        stdin=pipe,
        stderr=pipe,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job ignores it
    ) as child:
        child.stdin.write(bytes(1 << 20))  # more than a pipe holds, so the child is at work
        child.stdin.flush()
        assert len(os.listdir()) == 3
        child.send_signal(number)
        child.stdin.close()
        assert (child.wait(), child.stderr.read()) == (128 + number, b"")
    assert sorted(os.listdir()) == ["dir", "poem.txt"]


def test_list(sqz):
    assert tuple(each["name"] for each in json.loads(sqz("list --json"))["algorithms"]) == sqcodecs.ALGORITHMS


@pytest.mark.parametrize(
    ("line", "is_slow"),
    [
        ("list", True),
        ("compress poem.txt -a golomb", True),
        ("decompress -t classic.sq", True),
        ("compress poem.txt -a lzma", False),
    ],
)
def test_the_slow_path_is_announced(line, is_slow):
    sqcodecs.compress(TEXT, "classic.sq", algorithm="huffman")
    environment = os.environ | {"SQCODECS_PURE": "1"}
    done = subprocess.run([*SQZ, *line.split()], env=environment, capture_output=True, check=True)
    assert (b"slow path" in done.stderr) == is_slow


def test_selftest_passes(sqz):
    assert sqz("selftest poem.txt dir").endswith("22 of 22 passed\n")


def test_selftest_finds_faults(sqz, monkeypatch):
    monkeypatch.setattr(by_name("lzw").module, "decode", lambda payload, size: bytes(size))
    monkeypatch.setattr(TreeWriter, "_apply", lambda *arguments: None)
    checks = json.loads(sqz("selftest poem.txt dir --json", 1))["checks"]
    assert {check["name"] for check in checks if check["result"] == "failed"} == {"lzw", "archive"}

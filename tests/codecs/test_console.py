import io
import json
import subprocess
import sys
import threading

import pytest

from sqcodecs import CorruptDataError, console
from sqcodecs.console import bars


@pytest.fixture
def parser():
    parser = console.Parser(prog="tool", examples="tool pack here")
    pack = parser.add_subparsers(dest="command", required=True).add_parser("pack")
    pack.add_argument("source")
    pack.add_argument("--driver", choices=["kernel", "fusepy"])
    pack.add_argument("--codec", type=console.codec_argument)
    pack.add_argument("--profile", type=console.profile_argument)
    pack.add_argument("-j", type=console.jobs_argument)
    return parser


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("pakc x", "did you mean 'pack'?"),
        ("pack --drivre=kernel", "did you mean '--driver'?"),
        ("--verison", "did you mean '--version'?"),
        ("pack x --driver kernal", "did you mean 'kernel'?"),
        ("pack x --codec lzam", "did you mean 'lzma'?"),
        ("pack x --profile maxx", "did you mean 'max'?"),
        ("pack x -j 0", "from 1 to"),
        ("pack", "see 'tool pack --help'"),
        ("pack x \x1b[2J", r"\x1b[2J"),
    ],
)
def test_wrong_usage_is_one_helpful_line(parser, capsys, line, hint):
    with pytest.raises(SystemExit, match="2"):
        parser.parse_args(line.split())
    (message,) = capsys.readouterr().err.splitlines()
    assert hint in message


def test_names_are_read_in_any_case_and_dashes_end_the_options(parser):
    args = parser.parse_args(["pack", "--codec", "LZMA", "--profile", "Max", "--", "--odd"])
    assert (args.codec.name, args.profile, args.source) == ("lzma", "max", "--odd")


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("--help", "examples:\n  tool pack here"),
        ("--version", "tool 0."),
        ("--completion bash", "sequitur"),
        ("--completion zsh", "#compdef tool"),
    ],
)
def test_built_in_options(parser, capsys, line, expected):
    with pytest.raises(SystemExit, match="0"):
        parser.parse_args(line.split())
    assert expected in capsys.readouterr().out


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (CorruptDataError("bad\nbytes"), 1, "tool: bad\\nbytes\n"),
        (FileNotFoundError(2, "No such file", b"caf\xe9"), 1, "tool: caf\\xe9: No such file\n"),
        (LookupError("mine"), 1, "tool: mine\n"),
        (KeyboardInterrupt(), 130, ""),
    ],
)
def test_run_turns_errors_into_statuses(capsys, error, status, message):
    def body():
        raise error

    assert console.run("tool", body, (LookupError,)) == status
    assert capsys.readouterr().err == message


def test_a_closed_pipe_ends_quietly():
    code = (
        "import sys; from sqcodecs import console; input(); sys.exit(console.run('t', lambda: print(1) or 0))"
    )
    pipe = subprocess.PIPE
    with subprocess.Popen([sys.executable, "-c", code], stdin=pipe, stdout=pipe, stderr=pipe) as child:
        child.stdout.close()
        child.stdin.write(b"\n")
        child.stdin.close()
        assert (child.stderr.read(), child.wait()) == (b"", 141)


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_shows_only_on_a_terminal(monkeypatch, is_terminal):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(bars, "_DELAY", 0)
    with console.progress("packing", 10) as advance:
        advance(5)
    assert ("packing" in stream.getvalue()) == is_terminal
    assert "\x1b" not in stream.getvalue()


def test_sizes():
    sizes = {"0": 0, "12B": 12, "512M": 512 << 20, "1GiB": 1 << 30, "1.5g": 3 << 29, "2 kB": 2000, ".5k": 512}
    assert {text: console.parse_size(text) for text in sizes} == sizes
    for text in ("", "M", "-1", "1.5", "1e3", "nan", "1MM", "1,5G", "9" * 99):
        with pytest.raises(ValueError, match="not a size"):
            console.parse_size(text)
    assert [*map(console.format_size, (0, 1023, 1536, (1 << 20) - 1))] == [
        "0 B",
        "1023 B",
        "1.5 KiB",
        "1.0 MiB",
    ]


def test_names_stay_text(capsys):
    name = "é\n\x1b\u202e".encode() + b"\xff"
    assert console.printable(name) == "é\\n\\x1b\\u202e\\xff"
    console.print_json([name])
    assert json.loads(capsys.readouterr().out)[0].encode(errors="surrogateescape") == name


def test_table_aligns_numbers_and_wide_letters():
    lines = console.table([("日本", "5 B"), (b"a\n", "1.5 KiB")], ("name", "size")).splitlines()
    assert lines == ["name     size", "日本      5 B", "a\\n   1.5 KiB"]


def test_a_limit_on_threads_is_one_line(capsys):
    def body():
        before = threading.stack_size(1 << 60)  # which no thread can get
        try:
            threading.Thread().start()
        finally:
            threading.stack_size(before)

    assert console.run("tool", body) == 1
    assert capsys.readouterr().err.startswith("tool: no more threads")

"""`sqz trace`, as someone with a decoder of their own would use it."""

import json
import subprocess
from pathlib import Path

import pytest

from sqcodecs.cli import main

TEXT = b"she sells sea shells on the sea shore"
OPTIONS = ("--radix", "255", "--offset", "1", "--range", "1", "--limit", "6")
C_ARGUMENTS = "255 1 1 0x1000000 0 6"


@pytest.fixture
def trace(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    Path("text").write_bytes(TEXT)

    def run(*words, status=0):
        try:
            found = main(["trace", *words])
        except SystemExit as stop:
            found = stop.code
        out, err = capfd.readouterr()
        assert found == status, out + err
        assert err.count("\n") <= 1
        return json.loads(out) if "--json" in words and out else out + err

    return run


def log_of_c_decoder(trace, c_decoder, *extra):
    code = bytes.fromhex(trace("encode", "text", *OPTIONS, "--json")["hex"])
    command = [c_decoder, str(len(TEXT)), *C_ARGUMENTS.split(), *extra]
    Path("log").write_bytes(subprocess.run(command, input=code, capture_output=True).stderr)


def test_encode_and_decode(trace):
    trace("encode", "text", "-o", "code", "--order", "1", *OPTIONS)
    assert trace("decode", "code", "--size", str(len(TEXT)), "--order", "1", *OPTIONS) == TEXT.decode()
    assert "-f" in trace("encode", "text", "-o", "code", status=1)
    trace("encode", "text", "-o", "code", "-f")


def test_both_sides_show_the_same_steps(trace):
    trace("encode", "text", "-o", "code")
    shown = trace("show", "text")
    assert shown.splitlines()[1].split()[:6] == ["0", "1", "1", "1", "268435456", "134217728"]
    assert shown == trace("show", "text", "--side", "decoder") == trace("show", "text", "--code", "code")
    assert shown == trace("decode", "code", "--size", str(len(TEXT)), "--steps")
    assert len(trace("show", "text", "--json")["steps"]) == 8 * len(TEXT)
    Path("log").write_text(shown)
    assert "all 296 steps agree" in trace("compare", "text", "log")
    assert trace("show", "log", "--pairs", "--side", "decoder") == shown


def test_a_sound_decoder_passes(trace, c_decoder):
    assert trace("check", "text", *OPTIONS, "--json") == {"ok": True, "failure": None}
    assert "holds" in trace("check", "text", *OPTIONS, "--decoder", f"{c_decoder} {{size}} {C_ARGUMENTS}")
    log_of_c_decoder(trace, c_decoder)
    assert trace("compare", "text", "log", *OPTIONS, "--json")["ok"]
    assert "nothing to shrink" in trace("shrink", "text", status=1)


def test_the_first_divergence_of_a_faulty_decoder_is_named(trace, c_decoder):
    log_of_c_decoder(trace, c_decoder, "faulty")
    divergence = trace("compare", "text", "log", *OPTIONS, "--json", status=1)["divergence"]
    # The first bit of each byte is 0, so its counts reach 6 and 1 after five bytes.
    assert (divergence["step"], divergence["field"]) == (40, "count0")
    assert (divergence["encoder"]["count0"], divergence["decoder"]["count0"]) == (3, 4)
    assert "halving" in trace("compare", "text", "log", *OPTIONS, status=1)


def test_a_trace_of_the_wrong_length_diverges(trace):
    lines = trace("show", "text").splitlines(keepends=True)
    Path("log").write_text("".join(lines[:11]))
    assert "step 10: the decoder's trace has ended" in trace("compare", "text", "log", status=1)
    Path("log").write_text("".join(lines + lines[-1:]))
    assert "step 296: the message has ended" in trace("compare", "text", "log", status=1)


def test_shrinking_against_a_faulty_decoder(trace, c_decoder):
    options = *OPTIONS, "--decoder", f"{c_decoder} {{size}} {C_ARGUMENTS} faulty"
    assert (
        trace("shrink", "text", *options, "-o", "small", "--json")["size"] == 6
    )  # five bytes cause no halving
    assert "the decoder gave" in trace("check", "small", *options, status=1)


def test_shrinking_what_cannot_be_encoded(trace):
    options = "--offset", "1", "--range", "1"
    Path("text").write_bytes(b"\xff" + TEXT)
    assert "text: no code gives step 7" in trace("encode", "text", "-o", "code", *options, status=1)
    assert not Path("code").exists()
    assert trace("shrink", "text", *options, "--json")["hex"] == "ff"
    Path("pairs").write_text("".join(f"{context} 1\n" for context in range(30)))
    assert len(trace("shrink", "pairs", "--pairs", *options, "--json")["pairs"]) == 8


@pytest.mark.parametrize(
    ("command", "complaint"),
    [
        ("sleep 30", "did not finish"),
        ("false", "status 1"),
        ("true", "gave 0 of 37 bytes"),
        ("cat text /dev/zero", "more than 37 bytes"),
        ("cat {code}", "the decoder gave 0x"),
        ("./absent", "./absent: No such file"),
    ],
)
def test_a_decoder_that_misbehaves_is_described(trace, command, complaint):
    timeout = "0.1" if "sleep" in command else "60"
    assert complaint in trace("check", "text", "--decoder", command, "--timeout", timeout, status=1)


@pytest.mark.parametrize(
    "words",
    [
        "--radix 300",
        "--radix ten",
        "--order 9",
        "--pairs --decoder cat",
        "--pairs --order 1",
        "--timeout nan",
    ],
)
def test_wrong_usage(trace, words):
    assert trace("check", "text", *words.split(), status=2).startswith("sqz trace check: ")


@pytest.mark.parametrize("words", [("encode",), ("decode", "--size", "3"), ("shrink", "--decoder", "false")])
def test_the_input_is_never_overwritten(trace, words):
    Path("link").symlink_to("text")
    for name in "text", "link":
        assert "is the input too" in trace(*words, name, "-o", "./text", "-f", status=1)
    assert Path("text").read_bytes() == TEXT

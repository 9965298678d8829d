"""Installs the committed checkout in each supported way, away from it, and runs the main job.

    python -m tools.check_install [--python PYTHON] [CASE...]

A case is INSTALLER-SOURCE, such as `uv-wheel`, or `no-compiler`. Needs build, pipx and uv, FUSE, and the network.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
NO_COMPILER = "no-compiler"
CASES = [f"{tool}-{source}" for tool in ("pip", "pipx", "uv") for source in ("wheel", "sdist", "git")]
SLOW_NOTICE = "slow path"

_MAIN_JOB = """
    set -e
    mkdir mnt; trap 'fusermount3 -uqz mnt || true' EXIT
    sqpack "$TREE" store
    for driver in kernel fusepy; do
        sqmount store mnt --driver $driver
        diff -r "$TREE" mnt --exclude 'copy-*'
        cp -a "$TREE" mnt/copy-$driver
        getfattr -n user.sq.algorithm mnt/copy-$driver/sqpack.md
        sqmount -u mnt
    done
    tar -cz -C "$TREE" . | sqpack - store --into unpacked
    sqstore check store
    sqstore stats store --html stats.html
    sqstore extract store out
    diff -r "$TREE" out/copy-kernel; diff -r "$TREE" out/unpacked
    sqz compress "$TREE/sqpack.md" -o packed.sq; sqz decompress packed.sq -o plain; cmp plain "$TREE/sqpack.md"
"""
_WITH_CM = 'sqz compress "$TREE/sqpack.md" -a cm -o cm.sq'


class CheckError(Exception):
    pass


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", metavar="CASE", default=[*CASES, NO_COMPILER])
    parser.add_argument("--python", default=sys.executable, help="the interpreter to install for")
    args = parser.parse_args()
    if unknown := set(args.cases) - {*CASES, NO_COMPILER}:
        parser.error(f"unknown cases {sorted(unknown)}; choose from {[*CASES, NO_COMPILER]}")
    failures = 0
    with tempfile.TemporaryDirectory() as scratch:
        work = Path(scratch)
        sources = _build(work)
        print(_run(work, {}, args.python, "--version").strip())
        for case in args.cases:
            try:
                _check(case, args.python, sources, work)
                print(f"{case}: ok", flush=True)
            except CheckError as error:
                failures += 1
                print(f"{case}: FAILED: {error}", flush=True)
    return 1 if failures else 0


def _build(work: Path) -> dict[str, str]:
    """The wheel is built from the sdist, so a file that the sdist lacks shows in both."""
    _run(work, {}, "git", "clone", "--quiet", CHECKOUT, "clone")
    _run(work, {}, sys.executable, "-m", "build", "--outdir", "dist", "clone")
    (wheel,), (sdist,) = (work.glob(f"dist/*{ending}") for ending in (".whl", ".tar.gz"))
    return {"wheel": str(wheel), "sdist": str(sdist), "git": f"git+{(work / 'clone').as_uri()}"}


def _check(case: str, python: str, sources: Mapping[str, str], work: Path) -> None:
    home = work / case
    home.mkdir()
    commands = str(home / "venv/bin")
    settings = {
        "PIPX_HOME": str(home / "pipx"),
        "PIPX_BIN_DIR": commands,
        "PIPX_MAN_DIR": str(home / "man"),
        "UV_TOOL_DIR": str(home / "uv"),
        "UV_TOOL_BIN_DIR": commands,
        "XDG_STATE_HOME": str(home),
        "TREE": str(work / "clone/docs"),
    }
    tool, source = ("pip", "sdist") if case == NO_COMPILER else case.split("-")
    if tool == "pip":
        _run(home, {}, python, "-m", "venv", "venv")
        # A cached wheel would bring its C modules along.
        compiler = {"CC": "/no/compiler", "PIP_NO_CACHE_DIR": "1"} if case == NO_COMPILER else {}
        _run(home, compiler, f"{commands}/pip", "install", sources[source])
    else:
        installer = ["pipx"] if tool == "pipx" else ["uv", "tool"]
        _run(home, settings, *installer, "install", "--python", python, sources[source])
    settings["PATH"] = os.pathsep.join([commands, os.defpath])
    if (SLOW_NOTICE in _run(home, settings, "sh", "-c", _MAIN_JOB)) != (case == NO_COMPILER):
        raise CheckError(
            "the notice of the slow path belongs to an installation without a compiler, and only there"
        )
    if case != NO_COMPILER:
        _run(home, settings, "sh", "-c", _WITH_CM)
    elif "install a C compiler" not in _run(home, settings, "sh", "-c", f"! {_WITH_CM}"):
        raise CheckError("cm does not say why it is missing")


def _run(folder: Path, settings: Mapping[str, str], *words: str | Path) -> str:
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"} | dict(settings)
    done = subprocess.run(words, cwd=folder, env=environment, capture_output=True, text=True, check=False)
    if done.returncode or (words[0] == "sh" and ("Traceback" in done.stderr or "Warning: " in done.stderr)):
        raise CheckError(f"{words[0]} ended with status {done.returncode}\n{done.stderr[-3000:]}")
    return done.stdout + done.stderr


if __name__ == "__main__":
    sys.exit(main())

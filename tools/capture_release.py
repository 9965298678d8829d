"""Writes down what programs can see of a release, for tests/released to hold later code to.

    python -m tools.capture_release VENV tests/released/VERSION.json

VENV has the release installed, with its C build and fsspec. A description is never made twice.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

from .surface import Facts, python, running


def capture(programs: Path, folder: Path) -> dict[str, Facts]:
    # Isolated, or it would describe the checkout that this tool is in.
    printed = subprocess.check_output([programs / "python", "-IB", python.__file__], timeout=running.TIMEOUT)
    surface: dict[str, Facts] = json.loads(printed)
    bench = running.Bench(programs, folder)
    surface["runs"] = bench.describe_runs(running.LINES)
    surface["interrupted"] = bench.describe_interrupted(running.INTERRUPTED)
    surface["mount_options"] = bench.describe_mount_options(running.MOUNT_OPTIONS)
    bench.run("mkdir mnt && sqmount mounted mnt -o list_info").check_returncode()
    try:
        surface["attributes"] = running.describe_attributes(folder / "mnt")
    finally:
        bench.run("sqmount -u mnt || fusermount3 -uz mnt")
    return surface


def as_text(value: object, indent: str = "") -> str:
    """JSON in which each short fact has one line."""
    if not isinstance(value, dict) or (len(indent) > 2 and len(json.dumps(value)) < 90) or not value:
        return json.dumps(value)
    inner = indent + "  "
    lines = [f"{inner}{json.dumps(key)}: {as_text(item, inner)}" for key, item in value.items()]
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description="Describe the public surface of a release.")
    parser.add_argument("venv", type=Path, help="an environment in which the release is installed")
    parser.add_argument("output", type=Path, help="a file that does not exist yet")
    args = parser.parse_args(arguments)
    if args.output.exists():
        print(f"capture_release: {args.output}: exists; name a new file", file=sys.stderr)
        return 1
    with tempfile.TemporaryDirectory() as folder:
        surface = capture(args.venv.absolute() / "bin", Path(folder))
    args.output.write_text(as_text(surface) + "\n")
    return 0


if __name__ == "__main__":
    sys.exit(main())

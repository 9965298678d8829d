"""What shows only when the commands run: exit statuses, JSON, mount options and attributes."""

import json
import os
import shutil
import signal
import subprocess
import tarfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from . import Facts

FROZEN = Path(__file__).parents[2] / "tests/frozen/v1"
TIMEOUT = 60

# Run in this order, among the files that `Bench.prepare` makes. Harm is there to fill the lists in the JSON.
LINES = """
sqpack tree store --json
sqpack unsafe.tar store --delete --dry-run --json
sqpack missing store
sqpack tree
sqstore ls -R --json sound
sqstore stats store --json
sqstore check crashed --json
sqstore check damaged --json
sqstore check imageless --json
SQCODECS_PURE=1 sqstore check methods --json
sqstore check nameless
sqstore cat damaged golomb.code
sqstore extract store tree
sqstore ls store missing
sqstore ls
sqstore repair crashed --json
sqstore repair damaged --json
sqstore repair nameless --json
sqstore repair tree
sqstore recompress unreadable --codec lz4 --json
sqstore compact store --json
touch unreadable/foreign && sqstore compact unreadable --purge --json
sqmount -u tree
sqmount store missing -o no_such_option
sqz compress tree/text -o text.sq --json
sqz compress special --json
sqz decompress text.sq -o text --json
sqz decompress text.sq --test --json
sqz which special.sq --json
sqz best tree/text --json
sqz list --json
sqz study tree/text -a zstd -a rice --json
sqz selftest hi tree --json
sqz decompress tree/text -o nothing
sqz compress tree/text -a no_such_algorithm
head -c 1M /dev/zero | sqz compress | sqz decompress | true
sqz trace encode hi -o hi.rc --json
sqz trace decode hi.rc --size 2 --json
sqz trace decode hi.rc --size 2 --steps --json
sqz trace show hi --json
sqz trace check hi --json
sqz trace check hi --decoder false --json
sqz trace compare hi wrong.log --json
sqz trace shrink pairs --pairs --threshold 1 --range 1 --json
""".strip().splitlines()
INTERRUPTED = ["sqpack - interrupted", "sqz compress -o interrupted.sq"]
MOUNT_OPTIONS = """
    ro rw allow_other list_info nonempty trusted nosuid nodev noexec exec sync async dirsync
    profile=fast profile=default profile=max codec=lzma cache=1M cache=512M log=log
    driver=auto driver=kernel driver=fusepy
    comment=any x-any defaults auto noauto user nouser users owner group nofail _netdev suid dev silent loud
    default_permissions acl user_xattr atime noatime relatime norelatime strictatime nostrictatime
    nodiratime diratime lazytime nolazytime
""".split()

_KEYED_BY_DATA = {"algorithms", "by_algorithm", "by_directory", "by_kind", "messages", "methods"}
_TEXT = b"to be or not to be " * 100


class Bench:
    """Runs the commands that are in `programs`, in an empty folder."""

    def __init__(self, programs: Path, folder: Path) -> None:
        self.folder = folder
        self._environment = os.environ | {
            "PATH": f"{programs}:{os.environ['PATH']}",
            "PYTHONDONTWRITEBYTECODE": "1",
            "PYTHONPATH": "",
            "XDG_STATE_HOME": str(folder / "state"),
        }

    def run(self, line: str) -> subprocess.CompletedProcess[bytes]:
        return subprocess.run(
            ["bash", "-o", "pipefail", "-c", line],
            cwd=self.folder,
            env=self._environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=TIMEOUT,
        )

    def prepare(self) -> None:
        """The harmed stores are frozen ones, so the harm is the same however today's code lays out a store."""
        top = self.folder
        for name in "tree/folder", "special":
            (top / name).mkdir(parents=True)
        for name in "tree/text", "tree/folder/copy", "special/text":
            (top / name).write_bytes(_TEXT)
        os.mknod(top / "special/socket", 0o140600)
        (top / "hi").write_text("hi")
        (top / "pairs").write_text("7 0\n")
        (top / "wrong.log").write_text("range=1 bit=0\n")
        with tarfile.open(top / "unsafe.tar", "w") as tar:
            tar.add(top / "hi", "../outside")
        for sample, copies in {
            "tree": ("sound", "imageless", "nameless"),
            "methods": ("methods", "damaged", "unreadable"),
            "crashed": ("crashed",),
        }.items():
            for name in copies:
                shutil.copytree(FROZEN / "stores" / sample, top / name)
        for name in "damaged", "unreadable":
            with (top / name / "packs/000002.pack").open("r+b") as pack:
                pack.seek(40000)
                pack.write(bytes(16384))
        (top / "imageless/packs/000004.pack").write_bytes(b"")
        (top / "nameless/packs/000004.pack").unlink()
        (top / "nameless/index.db").unlink()

    def describe_runs(self, lines: Iterable[str]) -> Facts:
        self.prepare()
        facts: Facts = {}
        for line in lines:
            done = self.run(line)
            facts[line] = {"status": done.returncode}
            if "--json" in line and done.stdout:
                facts[line] |= shape(json.loads(done.stdout))
        return facts

    def describe_interrupted(self, lines: Iterable[str]) -> Facts:
        return {line: {"status": self._interrupt(line)} for line in lines}

    def describe_mount_options(self, options: Iterable[str]) -> Facts:
        """Those that are accepted: sqmount reads them before it finds that the mount point is missing."""

        def accepts(text: str) -> bool:
            done = self.run(f"sqmount store missing -o {text}")
            return done.returncode == 1 and b"/missing" in done.stderr

        options = list(options)
        return {
            option: {} for option in (options if accepts(",".join(options)) else filter(accepts, options))
        }

    def _interrupt(self, line: str) -> int:
        endless = tarfile.TarInfo("endless")
        endless.size = 1 << 30
        with subprocess.Popen(
            line.split(),
            cwd=self.folder,
            env=self._environment,
            stdin=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job ignores it
        ) as process:
            try:
                assert process.stdin
                process.stdin.write(endless.tobuf() + bytes(2 << 20))  # more than a pipe holds: it is reading
                process.send_signal(signal.SIGINT)
                process.communicate(timeout=TIMEOUT)
            finally:
                process.kill()
        return process.returncode


def describe_attributes(mount: Path) -> Facts:
    """`mount` is empty, and has `-o list_info`."""
    file = mount / "text"
    file.write_bytes(_TEXT)
    os.setxattr(file, "user.sq.policy", b"lzma")
    facts: Facts = {}
    listed = [(file, name) for name in sorted(os.listxattr(file)) if name.startswith("user.sq.")]
    for path, name in [*listed, (mount, "user.sq.counters")]:
        value = os.getxattr(path, name).decode()
        with suppress(ValueError):
            value = json.loads(value)
        facts[name] = shape(value)
    return facts


def shape(document: object) -> dict[str, list[str]]:
    """The types at each path, such as `$.damaged[].path`. `*` stands for keys that depend on the data."""
    types: dict[str, set[str]] = {}
    for path, value in _walk("$", document):
        types.setdefault(path, set()).add("null" if value is None else type(value).__name__)
    return {path: sorted(names) for path, names in sorted(types.items())}


def _walk(path: str, value: Any) -> Iterator[tuple[str, object]]:
    yield path, value
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _walk(f"{path}.{'*' if path.rpartition('.')[2] in _KEYED_BY_DATA else key}", item)
    elif isinstance(value, list):
        for item in value:  # each type of entry in `sqstore ls` has keys of its own
            yield from _walk(f"{path}[{item.get('type', '') if isinstance(item, dict) else ''}]", item)

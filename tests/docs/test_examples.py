"""The examples in the README and the reference pages run as they are written."""

import re
import shutil
import sys

from tests.cli.stores import packed, prose
from tests.docs.shell import TOP, steps_in
from tests.support import run


def blocks(page, language):
    found = re.findall(rf"^```{language}\n(.*?)^```", (TOP / page).read_text(), re.DOTALL | re.MULTILINE)
    assert found
    return "".join(found)


def test_the_readme(shell):
    for folder in "codecs", "docs":
        shutil.copytree(TOP / folder, shell.home / folder, ignore=shutil.ignore_patterns("__pycache__"))
    printed = "".join(map(shell.type, blocks("README.md", "sh").splitlines()))
    assert re.search(r'user\.sq\.algorithm="(zstd|brotli|ppmd)"', printed)
    assert (TOP / "docs/install.md").read_text() in printed


def test_sqstore(shell):
    packed(shell.home, {"docs/index.md": prose(0, 3000), "src/main.c": prose(1, 3000)})
    for step in steps_in((TOP / "docs/sqstore.md").read_text()):
        shell.follow(step)
    shell.type("diff -r source part && test -s stats.html")


def test_snapshots(shell):
    shell.type("mkdir -p tree/docs && echo one > tree/docs/a.txt && sqpack tree store")
    for step in steps_in((TOP / "docs/snapshots.md").read_text()):
        shell.follow(step)


def test_sqz(shell):
    shell.type("mkdir project && seq 1000 | tee project/numbers > notes.txt")
    for step in steps_in((TOP / "docs/sqz.md").read_text()):
        shell.follow(step)
    shell.type("cmp notes.txt copy.txt")


def test_the_python(tmp_path):
    """The examples hold their own assertions."""
    run(sys.executable, "-c", blocks("docs/python.md", "python"), cwd=tmp_path)

import os
import re
import shutil
from pathlib import Path

import pytest

from squashfs_py.host.mount_table import mount_at
from tests.support import BIN, run

TOP = Path(__file__).parent.parent
PAGES = [TOP / "README.md", TOP / "CONTRIBUTING.md", *sorted(TOP.glob("docs/*.md"))]


def test_the_example_runs(tmp_path):
    (example,) = re.findall(r"```sh\n(.*?)```", (TOP / "README.md").read_text(), re.DOTALL)
    for folder in "codecs", "docs":
        shutil.copytree(TOP / folder, tmp_path / folder, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(TOP / "README.md", tmp_path)
    try:
        done = run(
            "bash", "-ec", example, cwd=tmp_path, env=os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}"}
        )
    finally:
        if mount_at(str(tmp_path / "mnt")):
            run("fusermount3", "-uz", tmp_path / "mnt")
    assert re.search(r'user\.sq\.algorithm="(zstd|brotli|ppmd)"', done.stdout)
    assert (TOP / "docs/install.md").read_text() in done.stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`|^    [^\n]*", "", page.read_text(), flags=re.DOTALL | re.MULTILINE)
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []

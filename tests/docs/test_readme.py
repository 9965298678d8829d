import os
import re
import shutil
from pathlib import Path

from squashfs_py.host.mount_table import mount_at
from tests.support import BIN, run

TOP = Path(__file__).parents[2]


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

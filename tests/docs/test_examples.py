"""The examples in the manual run as they are written."""

import os
import re
import sys
from pathlib import Path

from tests.cli.stores import prose
from tests.support import BIN, run

DOCS = Path(__file__).parents[2] / "docs"


def blocks(page, language):
    return "".join(
        re.findall(rf"^```{language}\n(.*?)^```", (DOCS / page).read_text(), re.DOTALL | re.MULTILINE)
    )


def test_the_commands(tmp_path):
    for seed, name in enumerate(["docs/index.md", "src/main.c"]):
        (tmp_path / "project" / name).parent.mkdir(parents=True)
        (tmp_path / "project" / name).write_bytes(prose(seed, 3000))
    script = re.sub(r"(?m)^\$ ", "", blocks("sqstore.md", "console"))
    environment = os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}"}
    run("bash", "-e", "-o", "pipefail", "-c", script, cwd=tmp_path, env=environment)
    run("diff", "-r", "project", "copy", cwd=tmp_path)
    assert (tmp_path / "part/src/main.c").exists() and (tmp_path / "image.sqfs").exists()


def test_the_python(tmp_path):
    register = "import fsspec; fsspec.register_implementation('sq', 'squashfs_py.fsspec.SqFileSystem', clobber=True)\n"
    run(sys.executable, "-c", register + blocks("python.md", "python"), cwd=tmp_path)
    assert run("sqstore", "cat", tmp_path / "store", "tables/a.csv").stdout == "x,y\n1,2\n"

"""Writing over a damaged chunk, and copying one."""

import os
import random

import pytest

from tests.support import run

MIB = 1 << 20
CONTENT = random.Random(1).randbytes(3 * MIB)


@pytest.fixture
def damaged(new_mount, tmp_path):
    """A mount whose `file` has a damaged second chunk."""
    (tmp_path / "tree").mkdir()
    (tmp_path / "tree/file").write_bytes(CONTENT)
    run("sqpack", tmp_path / "tree", tmp_path / "store", "--profile", "fast", "--parity", "0")
    with (tmp_path / "store/packs/000002.pack").open("r+b") as pack:
        os.pwrite(pack.fileno(), b"flaw", 3 * MIB // 2)
    return new_mount().start()


def test_a_change_to_part_of_it_fails_at_once(damaged):
    with (damaged / "file").open("r+b", buffering=0) as file:
        for change in lambda: os.pwrite(file.fileno(), b"x", MIB + 5), lambda: file.truncate(MIB + 5):
            with pytest.raises(OSError, match="Input/output"):
                change()
    damaged.stop()


def test_rewriting_it_in_place_heals_it(damaged):
    with (damaged / "file").open("r+b") as file:
        file.write(CONTENT)
    damaged.stop()
    run("sqstore", "check", damaged.store)


def test_a_copy_of_it_fails(damaged):
    assert "Input/output" in run("cp", damaged / "file", damaged / "copy", status=1).stderr

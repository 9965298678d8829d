import os

import pytest

from tests.support import run


@pytest.fixture
def small_disk(tmp_path):
    """A 20 MB tmpfs. Ask for it before `new_mount`, so that it is the last to go."""
    assert os.geteuid() == 0, "mounting a tmpfs needs root"
    point = tmp_path / "disk"
    point.mkdir()
    run("mount", "-t", "tmpfs", "-o", "size=20m", "tmpfs", point)
    yield point
    run("umount", "-l", point)

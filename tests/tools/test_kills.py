import os
from random import Random

import pytest

from tools import kills


@pytest.fixture(autouse=True)
def usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


def test_killed_daemons_keep_what_they_acknowledged(driver, tmp_path):
    assert kills.kill_daemons(driver, tmp_path, Random(1), 3) > 0


def test_killed_packers_leave_each_file_old_or_new(tmp_path):
    assert kills.kill_packers(tmp_path, Random(1), 3) > 0

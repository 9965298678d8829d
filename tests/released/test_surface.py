"""Today's code offers all that each release did."""

import json
from pathlib import Path

import pytest

from tests.support import BIN
from tools.surface import python, running
from tools.surface.compare import breaks


@pytest.fixture(params=sorted(Path(__file__).parent.glob("*.json")), ids=lambda path: path.stem)
def release(request):
    return json.loads(request.param.read_text())


@pytest.fixture
def bench(tmp_path):
    return running.Bench(BIN, tmp_path)


def assert_kept(released, today):
    assert released
    broken = breaks(released, today)
    assert not broken, "\n".join(broken)


def test_python_names(release):
    assert_kept(release["names"], python.describe_names(release["names"]))


def test_entry_points(release):
    assert_kept(release["entry_points"], python.describe_entry_points())


def test_commands_and_their_arguments(release):
    assert_kept(release["arguments"], python.describe_arguments())


def test_exit_statuses_and_json(release, bench):
    assert_kept(release["runs"], bench.describe_runs(release["runs"]))


def test_exit_statuses_after_ctrl_c(release, bench):
    assert_kept(release["interrupted"], bench.describe_interrupted(release["interrupted"]))


def test_mount_options(release, bench):
    assert_kept(release["mount_options"], bench.describe_mount_options(release["mount_options"]))


@pytest.mark.timeout(60)
def test_attributes(release, new_mount):
    assert_kept(release["attributes"], running.describe_attributes(new_mount().start("list_info").path))

"""Both readers give the frozen images and remote stores the trees of the stores that they were copied from."""

import os

import pytest

from squashfs_py.offline.check.run import check
from squashfs_py.offline.copy.run import copy
from tests.frozen.samples import FROZEN, assert_snapshots_hold, expected, expected_trees, read_by_product
from tests.frozen.test_read_store import read_by_second_reader
from tools import read_store
from tools.passwords import PASSWORD

COPIES = sorted(str(path.relative_to(FROZEN)) for path in FROZEN.glob("*/copies/*"))


@pytest.fixture(params=COPIES)
def name(request, monkeypatch, private_state):
    if "encrypted" in request.param:
        monkeypatch.setenv("SQ_PASSWORD", PASSWORD)
    return request.param


def test_there_are_some():
    assert {name.endswith(".sqs") for name in COPIES} == {True, False}


def test_it_reads_whole_is_sound_and_can_be_copied(name, tmp_path):
    copy(str(FROZEN / name), str(tmp_path / "store"))
    for path in FROZEN / name, tmp_path / "store":
        assert read_by_product(path) == expected(name)
        assert_snapshots_hold(path, name)
        assert check(str(path)).sound


@pytest.mark.parametrize("from_packs", [False, True])
def test_the_second_reader_agrees(name, from_packs):
    snapshots = map(os.fsdecode, read_store.Store(FROZEN / name, from_packs).snapshots)
    found = {at: read_by_second_reader(FROZEN / name, from_packs, at) for at in (None, *snapshots)}
    assert found == expected_trees(name)

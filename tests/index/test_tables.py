import random

import pytest

from squashfs_py.index.database import Database
from squashfs_py.index.manifest import Position
from squashfs_py.index.rows import State
from squashfs_py.index.tables import Index, changes_as_pieces

TINY_CACHE = 1


def save(index, between=lambda: None, has_readers=False):
    checkpoint = index.prepare(index.freeze())
    between()
    index.save(checkpoint, State(), Position(), has_readers=has_readers)
    index.mark_saved(checkpoint)


@pytest.fixture
def path(tmp_path):
    return str(tmp_path / "index.db")


@pytest.fixture
def index(path):
    return Index(Database.create(path), TINY_CACHE, empty=True)


@pytest.mark.parametrize("seed", range(4))
def test_a_table_behaves_as_a_dict_across_checkpoints_and_replay(path, index, seed):
    chance = random.Random(seed)
    model = {}

    def churn(steps):
        deleting = chance.choice([0.1, 0.1, 0.9])
        low = chance.randrange(1, 40)
        for _ in range(steps):
            key = chance.randrange(low, low + 12), b"%d" % chance.randrange(150)
            if chance.random() < deleting:
                index.entries.delete(key)
                model.pop(key, None)
            else:
                model[key] = chance.randrange(2, 1 << 40)
                index.entries.put(key, model[key])

    for _ in range(10):
        churn(2500)
        index.take_changes()
        save(index, between=lambda: churn(chance.choice([0, 30])))
        churn(100)
        reopened = Index(Database(path), TINY_CACHE)
        for piece in changes_as_pieces(index.take_changes()):
            reopened.apply(piece)
        for key in [*chance.sample(sorted(model), 20), (chance.randrange(60), b"absent")]:
            assert reopened.entries.get(key) == model.get(key)
        assert list(index.entries.items()) == list(reopened.entries.items()) == sorted(model.items())
        start, stop = (chance.randrange(50), b"5"), (chance.randrange(50), b"")
        assert list(index.entries.items(start, stop)) == sorted(
            item for item in model.items() if start <= item[0] < stop
        )


def test_a_lookup_reads_one_run(path, index):
    for key in range(1, 20_000):
        index.packs.put(key, key)
    save(index)
    database = Database(path)
    reopened = Index(database, 1 << 20)
    reads = []
    read = database.read
    database.read = lambda number: reads.append(number) or read(number)
    assert reopened.packs.get(12_345) == 12_345
    assert len(reads) == 1


def test_old_runs_stay_for_a_reader_and_go_afterwards(path, index):
    index.packs.put(1, 10)
    save(index)
    reader = Index(Database(path), TINY_CACHE)
    index.packs.put(1, 20)
    save(index, has_readers=True)
    assert reader.packs.get(1) == 10
    save(index)
    assert len(index.database.numbers()) == 2  # the manifest and one run


def test_changes_of_a_failed_commit_yield_to_newer_ones(index):
    index.packs.put(1, 10)
    index.packs.put(2, 10)
    taken = index.take_changes()
    index.packs.delete(1)
    index.restore_changes(taken)
    assert index.packs.changes == {1: None, 2: 10}

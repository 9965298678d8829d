import random
from collections import Counter

import pytest

from squashfs_py.host import locks
from squashfs_py.store import decoder, owned
from squashfs_py.store.format.header import COMMIT, DATA
from squashfs_py.store.format.policy_ids import PATCH
from tests.offline.damaging import of_kind, spoil
from tools import damage, damage_stores
from tools.damage_oracle import Oracle


def test_a_sample_of_random_damage_breaks_no_promise(tmp_path):
    counts, failures = damage.run(range(36), 0, tmp_path, cases_for_a_store=6)
    assert not failures
    assert counts["stores with a dictionary"] and counts["stores with bases"]
    assert counts["snapshots as they were taken"]
    assert counts["after: every name is back"] and counts["after: every copy of some commit was hit"]


def test_nor_does_it_with_parity_which_heals_all_that_it_promises(tmp_path):
    counts, failures = damage.run(range(4, 12), 0, tmp_path, cases_for_a_store=2, parity=1)
    assert not failures
    assert counts["files that were harmed within their parity, and healed"] > 16


@pytest.mark.parametrize("kind", damage_stores.CRASHES)
def test_nor_does_damage_after_a_crash(tmp_path, kind):
    first = damage_stores.CRASHES.index(kind) * 12
    counts, failures = damage.run(range(first, first + 12), 0, tmp_path, cases_for_a_store=12, crashes=True)
    assert not failures
    assert counts["harm: flip"] and counts["harm: delete"] >= 4
    assert counts["writer: let in"] and counts["writer: refused"]


def test_nor_does_damage_to_patches(tmp_path):
    specimen, counts = damage_stores.make("with-patches", tmp_path, 0), Counter()
    oracle = Oracle(specimen)
    for found in [each for each in of_kind(specimen.path, DATA) if each.header.codec == PATCH][::3]:
        spoil(specimen.path, found)
    damage.Trial(specimen, oracle, specimen.path, counts).run()
    assert counts["chunks saved as they were before a damaged patch"]


def test_a_base_that_a_lost_commit_made_a_chunk_again_is_salvaged(tmp_path):
    counts, failures = damage.run([204], 1, tmp_path, cases_for_a_store=40, crashes=True)
    assert not failures
    assert counts["after: every copy of some commit was hit"]


def test_the_judge_notices_damage_that_is_taken_for_a_torn_tail(tmp_path, monkeypatch):
    monkeypatch.setattr(locks, "_read_synced", lambda descriptor: 0)
    first = damage_stores.CRASHES.index("crashed-without-checkpoint") * 4
    _, failures = damage.run(range(first, first + 4), 0, tmp_path, cases_for_a_store=4, crashes=True)
    assert any("went back in time" in failure for failure in failures)


def test_the_judge_notices_a_writer_that_destroys_a_dropped_tail(tmp_path, monkeypatch):
    specimen = damage_stores.make("crashed-after-one-commit", tmp_path, 0)
    oracle = Oracle(specimen)
    spoil(specimen.path, of_kind(specimen.path, COMMIT)[-1])
    (specimen.path / "lock").unlink()
    monkeypatch.setattr(owned, "packs_to_keep", lambda *_: set())
    with pytest.raises(damage.Failure, match="a writer destroyed"):
        damage.Trial(specimen, oracle, specimen.path, Counter()).run()


def test_the_judge_notices_wrong_bytes(tmp_path, monkeypatch):
    specimen = damage_stores.make("mounted", tmp_path, 0)
    monkeypatch.setattr(
        decoder, "decode_record", lambda header, *_, **__: random.Random(0).randbytes(header.size)
    )
    with pytest.raises(damage.Failure, match="WRONG BYTES"):
        damage.Trial(specimen, Oracle(specimen), specimen.path, Counter()).run()

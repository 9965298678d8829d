"""With the note in `lock` gone, damage to the newest commit passes for a torn tail. So nothing of it is destroyed."""

from random import Random

import pytest

from squashfs_py.index.rows import STRAY
from squashfs_py.offline.repair.run import repair
from squashfs_py.store.format.header import COMMIT
from squashfs_py.store.reclaim.compaction import compact
from squashfs_py.store.reclaim.plan import COMPLETE
from tests.offline.damaging import Writer, contents, of_kind, pack_path, record_of, spoil

FILES = {name: Random(name).randbytes(3000) for name in ("saved", "hit", "beside")}


@pytest.mark.parametrize("part", ["header", "payload"])
@pytest.mark.parametrize("victim", ["draft", "commit"])
def test_a_dropped_tail_outlives_compaction_and_a_repair_finds_its_files(tmp_path, victim, part):
    store = tmp_path / "store"
    writer = Writer(store)
    for name, content in FILES.items():
        writer.create(name, content)
        if name != "hit":
            writer.commit()
    writer.lose_power()
    found = record_of(store, "hit") if victim == "draft" else of_kind(store, COMMIT)[-1]
    spoil(store, found, part)
    tail = pack_path(store, found.pack).read_bytes()

    with Writer(store) as writer:
        writer.vfs.changes.upkeep.settle_all()
        compact(writer.store, COMPLETE)
        assert writer.store.index.packs.get(found.pack) == STRAY
    assert contents(store) == {"saved": FILES["saved"]}
    assert pack_path(store, found.pack).read_bytes() == tail

    repair(str(store))
    lost = {FILES["hit"]} if victim == "draft" else set()
    assert set(contents(store).values()) == set(FILES.values()) - lost

"""The header of a recipe, which may name thousands of bases."""

from contextlib import closing

import pytest

from sqcodecs.encoded import RECIPE
from squashfs_py.errors import DamagedError
from squashfs_py.host.disk import Disk, Folder
from squashfs_py.host.pack_folder import PackFolder
from squashfs_py.index.rows import Record
from squashfs_py.store.format.appender import Appender
from squashfs_py.store.format.header import DATA, MAX_HEADER, Header, digest_of, shows_digest
from squashfs_py.store.format.packs import DATA_LANE, Packs

PAYLOAD = b"a recipe"
WIDE = Header(
    DATA, 90_000, 2, RECIPE, 1, 500, len(PAYLOAD), digest_of(b"x"), 0, (*range(7, 4000), 3, 89_999, 3)
)
NARROW = WIDE._replace(id=90_001, bases=(1, 2))


@pytest.fixture
def written(tmp_path):
    (tmp_path / "packs").mkdir()
    with closing(Folder(str(tmp_path))) as folder, closing(PackFolder(folder, Disk())) as source:
        appender = Appender(source, next_pack=1, pack_limit=1 << 20)
        places = appender.append(DATA_LANE, [(WIDE, PAYLOAD), (NARROW, PAYLOAD)])
        yield Packs(source)[1], places


def test_a_long_list_is_read_in_every_way(written):
    pack, places = written
    wide = places[0]
    assert wide.length < len(WIDE.bases) + 100
    assert list(pack.scan()) == places
    assert pack.header(wide.offset) == WIDE
    assert pack.record(wide.offset, wide.length) == (WIDE, PAYLOAD)
    record = Record(*wide[:3], WIDE.size, 2, 1)
    assert shows_digest(pack.read(wide.offset, MAX_HEADER), WIDE.id, record, WIDE.digest)


def test_a_damaged_list_costs_only_its_own_record(written, tmp_path):
    pack, (wide, narrow) = written
    with open(tmp_path / pack.name, "r+b") as file:
        file.seek(wide.offset + 2000)
        file.write(b"\4")
    with pytest.raises(DamagedError, match="list of bases"):
        pack.header(wide.offset)
    assert list(pack.scan()) == [narrow]

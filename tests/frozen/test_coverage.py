"""The samples use everything that the format has, so whatever is added to it needs a new sample."""

import stat
from contextlib import suppress
from itertools import product
from typing import NamedTuple

import pytest

from sqcodecs.containers import kinds
from sqcodecs.encoded import RECIPE, SLICE
from sqcodecs.frame.blocks import read_blob
from sqcodecs.frame.header import read_header
from sqcodecs.frame.wire import Reader
from sqcodecs.registry import CODECS, by_name
from squashfs_py.crypto.password import Password, no_password
from squashfs_py.errors import DamagedError
from squashfs_py.index import features, manifest
from squashfs_py.index.database import FORMAT_VERSION, MANIFEST
from squashfs_py.index.rows import STRAY
from squashfs_py.index.tables import SCHEMAS
from squashfs_py.store.decoder import MAX_DEPTH
from squashfs_py.store.format import header as record
from squashfs_py.store.format import policy_ids
from squashfs_py.store.format.commits import find_entries, is_whole, read_entry
from squashfs_py.store.store import Store
from tests.frozen.samples import FILTERS, FROZEN, SQ_FILES, STORES, V1, copy_of, expected
from tools import make_samples
from tools.passwords import PASSWORD
from tools.samples.expected import digest

CODEC_IDS = {RECIPE, *(codec.id for codec in CODECS)}
CONTEXT_CODECS = [codec.id for codec in CODECS if codec.takes_context]


class Live(NamedTuple):
    header: record.Header
    payload: bytes
    depth: int


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    opened = {
        name: Store(
            str(copy_of(name, tmp_path_factory.mktemp("frozen"))),
            password=Password(PASSWORD) if name.endswith("/encrypted") else no_password(),
        )
        for name in STORES
    }
    yield opened
    for store in opened.values():
        store.close()


@pytest.fixture(scope="module")
def live(stores):
    found = {}
    for name, store in stores.items():
        for record_id, _ in store.index.records.items():
            header, payload = store.records.read(record_id)
            depth = max((found[name, base].depth + 1 for base in header.bases), default=0)
            found[name, record_id] = Live(header, payload, depth)
    return list(found.values())


def entries_of(store):
    return [entry for number in store.packs.numbers() for entry in find_entries(store.packs[number])]


@pytest.mark.parametrize("sums", sorted(FROZEN.glob("*/SHA256SUMS")), ids=lambda path: path.parent.name)
def test_no_sample_has_changed(sums):
    files = sorted(path for path in sums.parent.rglob("*") if path.is_file() and path != sums)
    assert [f"{digest(path.read_bytes())}  {path.relative_to(sums.parent)}" for path in files] == (
        sums.read_text().splitlines()
    )


def test_every_version_and_feature_has_samples(stores):
    versions = {store.index.database.version for store in stores.values()}
    assert versions == set(range(1, FORMAT_VERSION + 1))
    assert {name for store in stores.values() for name, _ in store.index.features.items()} == features.KNOWN


def test_samples_are_never_made_again(tmp_path, capsys):
    assert make_samples.main([str(tmp_path)]) == 1
    assert "exists" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_the_tool_still_makes_samples(tmp_path):
    assert make_samples.main([str(tmp_path / "next")]) == 0
    assert [path.name for path in tmp_path.iterdir()] == ["next"]
    made = {path.name for path in (tmp_path / "next/expected").iterdir()}
    assert made >= {path.name for path in (V1 / "expected").iterdir()}


def test_stores_use_every_codec_and_filter(live):
    assert {each.header.codec for each in live} == {SLICE, policy_ids.PATCH, *CODEC_IDS}
    assert {each.header.filter for each in live if each.header.codec != RECIPE} == {0, *FILTERS}
    recipes = [each.header for each in live if each.header.codec == RECIPE]
    assert {header.filter for header in recipes} == kinds.NAMES.keys()
    assert any(len(header.bases) > record.MAX_BASES for header in recipes)


def test_slices_have_every_role(stores):
    store = stores["v2/stores/groups"]
    headers = [store.records.header(record_id) for record_id, _ in store.index.records.items()]
    slices = {header.id: header for header in headers if header.codec == SLICE}
    assert {FILTERS.get(header.filter) for header in slices.values()} == {None, "gettext"}
    assert {header.codec for header in headers if slices.keys() & header.bases} == {
        RECIPE,
        by_name("zstd").id,
    }


def test_the_encrypted_store_seals_every_form_of_record(stores):
    store = stores["v2/stores/encrypted"]
    found = [each for number in store.packs.numbers() for each in store.packs[number].scan()]
    assert {each.header.kind for each in found} >= {record.DATA, record.TWIN, record.COMMIT, record.IMAGE}
    assert any(len(each.header.bases) > record.MAX_BASES for each in found)
    assert any(each.header.codec == policy_ids.PATCH for each in found)
    assert {store.packs[each.pack].read(each.offset, 2) == b"\xd5\0" for each in found} == {False, True}
    assert store.index.saved_state.sequence < store.state.sequence


def test_patches_have_every_form(live):
    found = [each for each in live if each.header.codec == policy_ids.PATCH]
    assert {each.payload[record.DIGEST_SIZE] for each in found} == {by_name("raw").id, by_name("zstd").id}
    assert {each.depth for each in found} == {1, 2, 3}


def test_sq_files_use_every_codec_and_filter():
    blocks = []
    for path in SQ_FILES:
        with path.open("rb") as file:
            reader = Reader(file)
            read_header(reader)
            blocks += [block.encoded for block in read_blob(reader)]
    assert {block.codec for block in blocks} == CODEC_IDS
    assert {block.filter for block in blocks if block.codec != RECIPE} == {0, *FILTERS}


def test_stores_use_every_kind_of_context(live):
    headers = [each.header for each in live]
    shapes = {(header.codec, bool(header.dictionary), bool(header.bases)) for header in headers}
    assert shapes >= set(product(CONTEXT_CODECS, (False, True), (False, True)))
    assert {(header.codec, header.filter) for header in headers if header.bases} >= set(
        product(CONTEXT_CODECS, FILTERS)
    )
    assert {each.header.codec for each in live if each.depth == MAX_DEPTH} == set(CONTEXT_CODECS)
    assert {header.codec for header in headers if len(header.bases) == record.MAX_BASES} == set(
        CONTEXT_CODECS
    )


@pytest.mark.parametrize(("codec", "modes"), [("cm", 4), ("fibonacci", 2)])
def test_stores_use_every_mode_of(codec, modes, live):
    plain = [each for each in live if (each.header.codec, each.header.filter) == (by_name(codec).id, 0)]
    assert {each.payload[0] % 4 for each in plain} == set(range(modes))


def test_stores_use_every_kind_of_record_lane_and_policy_id(stores):
    packs = [store.packs[number] for store in stores.values() for number in store.packs.numbers()]
    headers = [found.header for pack in packs for found in pack.scan()]
    readable = set()
    for kind in range(8):
        with suppress(DamagedError):
            record.unpack_header(record.pack_header(headers[0]._replace(kind=kind), 0))
            readable.add(kind)
    assert {header.kind for header in headers} == readable
    assert {pack.lane for pack in packs} == {1, 2, 3}
    assert {header.policy_id for header in headers} >= {
        policy_ids.DRAFT,
        policy_ids.FAST,
        policy_ids.DEFAULT,
        policy_ids.MAX,
        policy_ids.SMALL,
        policy_ids.NAMED,
    }
    with_parts = {
        entry.last.header.kind for store in stores.values() for entry in entries_of(store) if entry.parts
    }
    assert with_parts == {record.COMMIT, record.IMAGE}


def test_every_table_is_in_a_checkpoint_and_in_a_commit(stores):
    runs = [manifest.unpack(store.index.database.read(MANIFEST), SCHEMAS).tables for store in stores.values()]
    assert all(map(any, zip(*runs, strict=True)))
    assert any(len(table) > 1 for tables in runs for table in tables)
    pieces = {
        (piece.table, piece.deletes)
        for store in stores.values()
        for entry in entries_of(store)
        for piece in read_entry(store.packs, entry)[1]
    }
    assert {table for table, deletes in pieces if not deletes} == {schema.number for schema in SCHEMAS}
    assert {table for table, deletes in pieces if deletes} >= {0, 1, 2, 3}


def test_the_crashed_store_needs_every_rule_of_replay(stores):
    store = stores["v1/stores/crashed"]
    commits = [entry for entry in entries_of(store) if entry.last.header.kind == record.COMMIT]
    torn = [entry.last.header.id for entry in commits if not is_whole(store.packs, entry)]
    assert store.index.resume.offset > 0
    assert store.index.saved_state.sequence < torn[0] < store.state.sequence == torn[1] - 1
    assert store.index.orphans.page()
    assert any(row.policy_id == policy_ids.DRAFT for _, row in store.index.records.items())
    assert STRAY in dict(stores["v1/stores/limits"].index.packs.items()).values()


def test_the_tree_has_every_type_of_file_and_attribute():
    lines = expected("v1/stores/tree")
    assert {stat.filemode(line["mode"])[0] for line in lines} == set("-dlpscb")
    assert {name.partition(".")[0] for line in lines for name in line["xattrs"]} == {
        "user",
        "trusted",
        "system",
    }
    assert any(len(line["data"]) > 1 for line in lines)
    assert any(len(line["names"]) > 1 for line in lines)

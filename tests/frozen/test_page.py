"""docs/format/store.md agrees with the code."""

import ast
import operator
import re
from pathlib import Path

import pytest

from sqcodecs.choose.similarity import signature
from sqcodecs.containers import kinds
from sqcodecs.registry import CODECS, MAX_BLOCK_SIZE
from squashfs_py.crypto import keyring
from squashfs_py.index import columns, database, features, manifest, rows, schemas
from squashfs_py.index.tables import SCHEMAS
from squashfs_py.offline.repair.run import repair
from squashfs_py.store import decoder, tree
from squashfs_py.store.format import commits, packs, patch, policy_ids
from squashfs_py.store.format import header as record
from squashfs_py.store.past.catalog import MAX_SNAPSHOTS
from squashfs_py.store.store import Store
from tests.frozen.samples import FILTERS, read_by_product
from tools import read_store
from tools.samples import content
from tools.samples.expected import stretches

PAGE = (Path(__file__).parents[2] / "docs/format/store.md").read_text()
OPERATORS = {ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Pow: operator.pow}


def table(*header, page=PAGE):
    """The rows of the table whose header starts with these cells."""
    (block,) = (block for block in page.split("\n\n") if block.startswith(f"| {' | '.join(header)} |"))
    return [
        [cell.strip().replace("`", "") for cell in line.split("|")[1:-1]] for line in block.splitlines()[2:]
    ]


def value(formula):
    def evaluate(node):
        if isinstance(node, ast.BinOp):
            return OPERATORS[type(node.op)](evaluate(node.left), evaluate(node.right))
        return -evaluate(node.operand) if isinstance(node, ast.UnaryOp) else node.value

    return evaluate(ast.parse(formula.replace("^", "**"), mode="eval").body)


def test_codec_ids():
    listed = [(int(number), name, context == "yes") for number, name, context, _ in table("Id", "Codec")]
    assert listed == [(codec.id, codec.name, codec.takes_context) for codec in CODECS]


def test_container_ids():
    page = (Path(__file__).parents[2] / "docs/format/containers.md").read_text()
    assert {int(number): name for number, name in re.findall(r"\| (\d+) \| `(\w+)` \|", page)} == kinds.NAMES


def test_filter_ids():
    assert {int(number): name for number, name, _ in table("Id", "Filter")} == FILTERS


def test_kinds_lanes_policy_ids_and_counters():
    assert [getattr(record, row[1]) for row in table("Kind")] == [int(row[0]) for row in table("Kind")]
    lanes = {"journal": packs.JOURNAL, "data": packs.DATA_LANE, "spare": packs.SPARE}
    assert {name: int(lane) for lane, name, _ in table("Lane")} == lanes
    _, *profiles, named = table("Policy id")
    assert [f"The profile {policy_ids.policy_of(int(policy_id)).name}" for policy_id, _ in profiles] == [
        text for _, text in profiles
    ]
    assert named[0] == f"{policy_ids.NAMED} + *n*"
    assert tuple(name for name, _ in table("Counter")) == rows.State._fields
    assert f"Version {database.FORMAT_VERSION}," in PAGE
    assert f"`application_id` 0x{database.APPLICATION_ID:08X}" in PAGE


def test_every_column_of_every_table():
    listed, fields, name = [], {}, ""
    for number, new_name, column, coding, bounds, _ in table("Table"):
        if number:
            name = new_name
            listed.append((int(number), getattr(schemas, name.upper()).number, [], []))
        if column == "as inodes":
            listed[-1][3].extend(listed[0][3])
            continue
        lowest, highest = map(value, bounds.split(" to "))
        is_key = column.startswith("key ")
        listed[-1][2 if is_key else 3].append(
            columns.Column(
                *(getattr(columns, coding.upper()), highest, lowest),
                sorts=column == "mode",
                pooled=column in ("atime", "mtime", "ctime"),
            )
        )
        fields.setdefault(name, []).extend(() if is_key else [column])
    assert listed == [
        (each.number, each.number, [*each.key_layout], [*each.value_layout]) for each in SCHEMAS
    ]
    assert fields["inodes"] == [field.replace("held", "holes") for field in rows.Inode._fields]
    assert fields["records"] == [*rows.Record._fields]


def test_features():
    assert {name.encode() for name, _ in table("Feature")} == features.KNOWN == read_store.KNOWN_FEATURES


def test_the_limits_of_a_key_file():
    page = (Path(__file__).parents[2] / "docs/format/encryption.md").read_text()
    listed = [value(limit) for _, limit in table("Limit", page=page)]
    assert listed == [
        keyring.MAX_SLOTS,
        keyring.MAX_MEMORY,
        keyring.MAX_PASSES,
        keyring.MAX_LANES,
        keyring.MAX_WORK,
    ]


def test_limits():
    assert {name.partition(":")[0]: value(limit) for name, limit in table("Limit")} == {
        "A record's id, and each counter": rows.MAX_NUMBER,
        "Bytes in a record's header": record.MAX_HEADER,
        "A record's size and stored": record.MAX_CONTENT,
        "Bytes in a chunk or dictionary": 1 << rows.MAX_CHUNK_SHIFT,
        "Bases of one record, without a long list": record.MAX_BASES,
        "Bytes in a long list": record.MAX_LONG_LIST,
        "Steps from a chunk down through bases": decoder.MAX_DEPTH,
        "Records decoded for one chunk, dictionaries aside": decoder.MAX_RECORDS,
        "Bytes decoded for one chunk": decoder.MAX_LOAD,
        "Patches in one chunk": patch.MAX_PATCHES,
        "Their stored together": patch.MAX_STORED,
        "Extents in a patch": patch.MAX_EXTENTS,
        "A block's size": MAX_BLOCK_SIZE,
        "Rows in a run or piece": schemas.RUN_ROWS,
        "Pieces in one record": commits._MAX_PIECES,
        "Runs in a table": manifest.MAX_RUNS,
        "Snapshots with a name": MAX_SNAPSHOTS,
        "Bytes in a path, for programs that walk the tree": tree.MAX_PATH,
    }


@pytest.mark.parametrize(("size", "count"), [(255, 0), (256, 2), (2047, 2), (2048, 4), (65536, 5)])
def test_the_features_of_a_hint(size, count):
    data = content.prose(size)
    pairs = set()
    for start in range(size - 31):
        a, b, c, d = (int.from_bytes(data[start + at : start + at + 2], "little") for at in (0, 4, 9, 14))
        h = 0
        for at in range(start, start + 32, 8):
            h = (h ^ h >> 29 ^ int.from_bytes(data[at : at + 8], "little")) * 0x9E3779B97F4A7C15 % 2**64
        pairs.add((((a * 0x9E37 ^ b * 0x6A09) + (c * 0xBB67 ^ d * 0x3C6F) + 0xD1B5) % 2**16, h >> 17))
    assert signature(data) == b"".join(h.to_bytes(8, "little")[:3] for _, h in sorted(pairs)[:count])


def test_the_example_is_a_store(tmp_path):
    (tmp_path / "packs").mkdir()
    for name, listing in re.findall(r"`(packs/\d+\.pack)`:\n\n```\n(.*?)```", PAGE, re.DOTALL):
        (tmp_path / name).write_bytes(bytes.fromhex("".join(line[:48] for line in listing.splitlines())))
    second = read_store.Store(tmp_path, from_packs=True)
    assert [(name, *second.extents(number, inode)) for name, number, inode in second.walk()] == [
        (b"",),
        (b"a.txt", (0, b"hi\n")),
    ]
    assert repair(str(tmp_path)).complete
    _, file = read_by_product(tmp_path)
    assert (file["names"], file["data"]) == (["a.txt"], stretches([(0, b"hi\n")]))
    assert (file["mode"], file["uid"], file["gid"], file["mtime"]) == (0o100644, 1000, 100, 10**9 + 5)
    with Store(str(tmp_path)) as store:
        assert store.records.header(1).policy_id == policy_ids.DEFAULT

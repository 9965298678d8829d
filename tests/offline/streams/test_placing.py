"""Where the members of any archive go."""

import random
import tarfile

import pytest

from squashfs_py.offline.pack.dry_run import dry_run
from tests.offline.packing import (
    contents,
    describe_store,
)
from tests.offline.streams.making import FOLDER, link, tar_of
from tests.support import run


def test_nothing_escapes(pack_bytes, store, tmp_path):
    pack_bytes(tar_of(("secret", b"s"), ("in/old", b"o")))
    report = pack_bytes(
        tar_of(
            ("../up", b"x"),
            ("a/../../up", b"x"),
            ("/absolute", b"kept inside"),
            ("out", link("..", tarfile.SYMTYPE)),
            ("out/secret", b"x"),
            ("h1", link("../secret")),
            ("h2", link("out/secret")),
            ("h3", link("old")),
            ("h4", link(".")),
            (".", b"x"),
        ),
        into=b"in",
    )
    assert len(report.skipped) == 8
    assert contents(store) == {
        "secret": b"s",
        "in": None,
        "in/old": b"o",
        "in/absolute": b"kept inside",
        "in/out": b"..",
    }


def test_a_later_member_replaces_an_earlier_one(pack_bytes, store):
    report = pack_bytes(
        tar_of(
            *[("a", b"first"), ("h", link("a")), ("a", b"second"), ("a", link("a"))],
            *[("b", b"file"), ("b", FOLDER), ("b/c", b"below"), ("b", b"refused")],
            *[("e", FOLDER), ("e", b"file"), ("e/f", b"refused")],
            *[("s", link("a", tarfile.SYMTYPE)), ("s", b"not through the link")],
        )
    )
    assert len(report.skipped) == 2
    expected = {"a": b"second", "h": b"first", "b": None, "b/c": b"below", "e": b"file"}
    assert contents(store) == expected | {"s": b"not through the link"}


@pytest.mark.parametrize("seed", range(6))
def test_any_order_of_members_gives_what_a_rehearsal_counts(pack_bytes, store, seed):
    rng = random.Random(seed)

    def path():
        return "/".join(rng.choices("ab", k=rng.randint(1, 3)))

    for delete in False, True, True:
        kinds = [b"", b"x", b"y" * 99, FOLDER, link("x", tarfile.SYMTYPE)]
        data = tar_of(*[(path(), rng.choice([*kinds, link(path()), link(path())])) for _ in range(25)])
        rehearsed, report = pack_bytes(data, delete=delete, how=dry_run), pack_bytes(data, delete=delete)
        assert (rehearsed.files, rehearsed.deleted, rehearsed.skipped) == (
            report.files,
            report.deleted,
            report.skipped,
        )
        describe_store(store)


def test_delete_mirrors_an_archive(pack_bytes, store):
    pack_bytes(tar_of(("d/gone", b"1"), ("d/stays", b"2"), ("e/f", b"3"), ("x.log", b"4"), ("t", b"file")))
    pack_bytes(tar_of(("d/stays", b"new"), ("t/u", b"5")), delete=True, exclude=["*.log"])
    assert contents(store) == {"d": None, "d/stays": b"new", "x.log": b"4", "t": None, "t/u": b"5"}


@pytest.mark.parametrize(
    "member",
    [
        ("n" * 256, b""),
        ("d/" * 2048 + "f", b""),
        ("f", link("", tarfile.SYMTYPE)),
        ("f", {"type": b"M"}),
        ("f", {"pax_headers": {"path": "a\0b"}}),
        ("f", {"pax_headers": {"GNU.sparse.size": str(1 << 60)}}),
    ],
)
def test_a_member_past_a_limit_is_skipped(pack_bytes, store, member):
    assert len(pack_bytes(tar_of(member, ("good", b"x"))).skipped) == 1
    assert contents(store) == {"good": b"x"}


def test_a_link_that_only_leads_down_is_followed_as_by_gnu_tar(pack_bytes, store, tmp_path):
    down = tarfile.SYMTYPE
    members = [("usr/lib", FOLDER), ("lib", link("./usr/lib", down)), ("lib/a", b"1"), ("b", link("lib/a"))]
    assert not pack_bytes(tar_of(*members)).skipped
    run("tar", "-xf", "archive", cwd=tmp_path)
    assert (tmp_path / "usr/lib/a").read_bytes() == b"1"
    assert contents(store) == {
        "usr": None,
        "usr/lib": None,
        "lib": b"./usr/lib",
        "usr/lib/a": b"1",
        "b": b"1",
    }
    hostile = [("loop", link("loop", down)), ("loop/a", b""), ("top", link("/usr", down)), ("top/a", b"")]
    assert len(pack_bytes(tar_of(*hostile)).skipped) == 2

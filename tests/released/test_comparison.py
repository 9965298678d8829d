"""The comparison fails for what would break a program, and for nothing else."""

import pytest

import sqcodecs.filters
from tests.support import BIN
from tools.surface.compare import breaks
from tools.surface.python import describe_names
from tools.surface.running import Bench, shape


def is_kept(old, new):
    return not breaks({"it": old}, {"it": new})


def test_a_removed_name(monkeypatch):
    names = ["sqcodecs.filters:x86", "sqcodecs.filters:Filter.undo", "sqcodecs.filters:arm64"]
    released = describe_names(names)
    monkeypatch.delattr(sqcodecs.filters, "x86")
    monkeypatch.delattr(sqcodecs.filters.Filter, "undo")
    assert breaks(released, describe_names(names)) == [f"{name}: is gone" for name in names[:2]]


@pytest.mark.parametrize(
    ("function", "kept"),
    [
        pytest.param(lambda a, b=1, new=0, *, c=2, **rest: 0, True, id="new optional"),
        pytest.param(lambda a=0, b=1, c=2, **other: 0, True, id="more lenient"),
        pytest.param(lambda z, b=1, *, c=2, **rest: 0, False, id="renamed"),
        pytest.param(lambda a, b=1, *, z=2, **rest: 0, False, id="renamed keyword"),
        pytest.param(lambda a, b=1, *, c=2, new, **rest: 0, False, id="new required"),
        pytest.param(lambda a, new=0, b=1, *, c=2, **rest: 0, False, id="moved"),
        pytest.param(lambda a, *, b=1, c=2, **rest: 0, False, id="only by name"),
        pytest.param(lambda a, /, b=1, *, c=2, **rest: 0, False, id="only by position"),
        pytest.param(lambda a, b=9, *, c=2, **rest: 0, False, id="other default"),
        pytest.param(lambda a, b, *, c=2, **rest: 0, False, id="no default"),
        pytest.param(lambda a, b=1, *, c=2: 0, False, id="no other keywords"),
    ],
)
def test_a_changed_signature(function, kept, monkeypatch):
    monkeypatch.setattr(sqcodecs.filters, "delta", lambda a, b=1, *, c=2, **rest: 0)
    released = describe_names(["sqcodecs.filters:delta"])
    monkeypatch.setattr(sqcodecs.filters, "delta", function)
    assert (not breaks(released, describe_names(released))) == kept


@pytest.mark.parametrize(
    ("document", "kept"),
    [
        ({"ratio": 2, "files": [{"size": 1, "new": 1}], "methods": {"lzma": 1}}, True),
        ({"files": [{"size": 1}], "methods": {"zstd": 1}}, False),
        ({"ratio": 1.5, "files": [{}], "methods": {"zstd": 1}}, False),
        ({"ratio": 1.5, "files": [{"size": 1}, {"size": None}], "methods": {"zstd": 1}}, False),
        ({"ratio": 1.5, "files": [{"size": 1}], "methods": {"zstd": 1.5}}, False),
    ],
)
def test_changed_json(document, kept):
    released = {"ratio": 1.5, "files": [{"size": 1}], "methods": {"zstd": 1}}
    assert is_kept(shape(released), shape(document)) == kept


@pytest.mark.parametrize(
    ("key", "narrow", "wide"),
    [
        ("arity", [1, 1], [0, None]),
        ("bases", ["Exception"], ["StoreError", "Exception"]),
        ("choices", ["fast"], ["fast", "max"]),
        ("choices", ["fast"], None),
        ("requires", ["#1", "--size"], ["#1"]),
    ],
)
def test_what_may_only_widen(key, narrow, wide):
    assert is_kept({key: narrow}, {key: wide})
    assert not is_kept({key: wide}, {key: narrow})


@pytest.mark.parametrize(
    ("key", "old", "new"), [("fields", "a b", "a b c"), ("status", 3, 1), ("arity", [0, 0], [0, None])]
)
def test_what_may_not_change(key, old, new):
    assert not is_kept({key: old}, {key: new})


def test_a_dropped_mount_option(tmp_path):
    released = {"ro": {}, "dropped": {}}
    assert breaks(released, Bench(BIN, tmp_path).describe_mount_options(released)) == ["dropped: is gone"]

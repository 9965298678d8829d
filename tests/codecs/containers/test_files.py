"""Taking containers apart, and what `sqz` makes of them."""

import errno
import io
import os
import random
import signal
import socket
import subprocess
import zipfile
from concurrent.futures import ThreadPoolExecutor
from itertools import chain

import pytest

import sqcodecs
from sqcodecs import varint
from sqcodecs.algorithms import _lepton_workers, jpeg
from sqcodecs.containers import deflate, unwrap
from sqcodecs.containers.opening import as_pieces
from sqcodecs.containers.recipe import COPY_PIECES, DEFLATE_PIECES, actions, follow
from sqcodecs.errors import CorruptDataError, UnavailableCodecError
from sqcodecs.frame import bundle
from sqcodecs.operations.decompress import inspect
from sqcodecs.operations.job import Job
from sqcodecs.policy import Policy
from sqcodecs.registry import by_name
from tests.support import run
from tools import fuzz_codecs
from tools.fuzz_containers import containers_case
from tools.samples import containers, content

FILES = containers.of_every_kind(20_000)
TEXT = content.prose(20_000)


def leaves(file, chunk_size=1 << 20):
    chunks = ((None, file[at : at + chunk_size]) for at in range(0, len(file), chunk_size))
    seen = set()
    pieces = [each for _, chunk in as_pieces(chunks, Policy(), 1 << 20) for each in chunk.walk(seen)]
    assert all(piece.rebuilds() for piece in pieces if piece.recipe)
    return [piece.content for piece in pieces if not piece.recipe]


def methods(packed):
    return list(inspect(io.BytesIO(packed), Job()).tally.methods)


@pytest.mark.parametrize("name", FILES)
def test_sqz_opens_each_kind(name):
    packed = sqcodecs.compress(FILES[name])
    assert sqcodecs.decompress(packed) == FILES[name]
    assert [method.partition("+")[0] for method in methods(packed)] == [name.split()[0]]


@pytest.mark.parametrize("options", [{"profile": "fast"}, {"algorithm": "zstd"}])
def test_fast_and_named_algorithms_open_nothing(options):
    assert methods(sqcodecs.compress(FILES["zip"], **options)) in (["zstd"], ["raw"])


def test_a_container_of_several_blocks_and_a_folder_with_its_copy(tmp_path, monkeypatch):
    monkeypatch.setattr(bundle, "_SECTION", 1 << 20)
    file = containers.zipped({str(seed): content.noise(40_000, seed).hex().encode() for seed in range(60)})
    assert sqcodecs.decompress(sqcodecs.compress(file)) == file
    (tmp_path / "in").mkdir()
    for name in "ab":
        (tmp_path / "in" / name).write_bytes(FILES["zip"])
    run("sqz", "compress", tmp_path / "in", "-o", tmp_path / "in.sq")
    run("sqz", "decompress", tmp_path / "in.sq", "-o", tmp_path / "out")
    assert (tmp_path / "in.sq").stat().st_size < len(FILES["zip"])
    assert [path.read_bytes() for path in (tmp_path / "out").iterdir()] == [FILES["zip"]] * 2


@pytest.mark.parametrize("name", ["gzip", "zlib", "zip", "pdf", "gzip of a tar", "zip of others"])
def test_what_is_wrapped_becomes_a_piece_of_its_own(name):
    assert TEXT in leaves(FILES[name], 4096)


@pytest.mark.parametrize("end", [None, -5000])
def test_a_long_stream_is_noted_on_a_pool(end, monkeypatch):
    monkeypatch.setattr(deflate, "_LATE", 2)
    plain = content.noise(1 << 20).hex().encode()
    file = containers.gzip(plain, containers.deflate(plain, 1))[:end]
    chunks = [(None, file[at : at + 200_000]) for at in range(0, len(file), 200_000)]

    def recipes(pool):
        return [
            chunk.recipe and chunk.recipe.payload
            for _, chunk in as_pieces(chunks, Policy(), 1 << 18, pool=pool)
        ]

    with ThreadPoolExecutor(3) as pool:
        assert (found := recipes(pool)) == recipes(None) and all(found[:5])
        assert pool._threads


def test_a_zip_that_was_streamed():
    class Pipe(io.BytesIO):
        def seek(self, *arguments):
            raise OSError

    for method in zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED:
        with zipfile.ZipFile(pipe := Pipe(), "w", method) as archive:
            archive.writestr("a", TEXT)
            archive.writestr("b", TEXT[::-1])
        assert {TEXT, TEXT[::-1]} <= set(leaves(b"#!/bin/sh\n" + pipe.getvalue()))


def test_nesting_stops_at_its_limit():
    layers = [TEXT]
    for _ in range(unwrap.MAX_NESTING + 2):
        layers.append(containers.gzip(layers[-1]))
    assert leaves(layers[-1]) == [layers[2]]


def test_a_bomb_stays_as_it_is():
    bomb = containers.gzip(bytes(40 << 20))
    assert leaves(bomb) == [bomb]


def test_damaged_files_and_recipes():
    for seed in range(40):
        dice = random.Random(seed)
        containers_case(fuzz_codecs.sample(dice), dice, fuzz_codecs.damage, 4)


def test_without_the_c_module_containers_are_read_and_stored_whole(monkeypatch):
    packed = sqcodecs.compress(FILES["png"])
    monkeypatch.setattr(deflate, "_native", None)
    assert sqcodecs.decompress(packed) == FILES["png"]
    assert leaves(FILES["png"]) == [FILES["png"]]


def test_a_missing_jpeg_library_is_named(monkeypatch):
    packed = sqcodecs.compress(FILES["jpeg"])
    monkeypatch.setattr(jpeg, "_is_installed", lambda: False)
    with pytest.raises(UnavailableCodecError, match="lepton_jpeg_python"):
        sqcodecs.decompress(packed)
    assert methods(sqcodecs.compress(FILES["jpeg"])) != ["jpeg"]


def test_a_jpeg_worker_that_has_died_is_replaced():
    payload = jpeg.encode(FILES["jpeg"])
    for worker in _lepton_workers._idle:
        os.kill(worker._process.pid, signal.SIGKILL)
    assert jpeg.decode(payload, len(FILES["jpeg"])) == FILES["jpeg"]
    with pytest.raises(CorruptDataError):
        jpeg.decode(payload[:50], len(FILES["jpeg"]))


@pytest.mark.parametrize("module, name", [(socket, "socketpair"), (subprocess, "Popen")])
def test_a_jpeg_worker_that_cannot_start_costs_only_room(module, name, monkeypatch):
    def refuse(*arguments, **options):
        raise OSError(errno.EMFILE, "Too many open files")

    packed = sqcodecs.compress(FILES["jpeg"])
    _lepton_workers._end_all()
    monkeypatch.setattr(module, name, refuse)
    assert sqcodecs.decompress(sqcodecs.compress(FILES["jpeg"])) == FILES["jpeg"]
    with pytest.raises(UnavailableCodecError, match="cannot be started: Too many open files"):
        sqcodecs.decompress(packed)


def test_a_jpeg_worker_that_is_stuck_is_given_up():
    payload = jpeg.encode(FILES["jpeg"])
    worker = _lepton_workers._idle[-1]
    os.kill(worker._process.pid, signal.SIGSTOP)
    assert worker.socket.gettimeout() == _lepton_workers._PATIENCE
    worker.socket.settimeout(0.01)
    with pytest.raises(UnavailableCodecError, match="does not answer"):
        jpeg.decode(payload, len(FILES["jpeg"]))
    assert worker._process.returncode == -signal.SIGKILL


def test_the_jpeg_library_never_decides_what_is_damage(monkeypatch):
    payload, size = jpeg.encode(FILES["jpeg"]), len(FILES["jpeg"])
    monkeypatch.setattr(_lepton_workers, "call", lambda *arguments: b"")
    with pytest.raises(UnavailableCodecError, match="intact"):
        jpeg.decode(payload, size)
    for at in range(0, len(payload), 25):
        with pytest.raises(CorruptDataError):
            jpeg.decode(payload[:at] + bytes([payload[at] ^ 64]) + payload[at + 1 :], size)


@pytest.mark.parametrize(
    "plan",
    [
        varint.pack(2 * 100, *[0] * 200, *[1] * 99, 2) + b"x",
        varint.pack(2, 0, 0, 2) + b"x" * 2000,
        varint.pack(2, 2, 0, 1, 0, 1 << 20, 1) + b"\1",
    ],
    ids=["steps", "plan", "segment"],
)
def test_a_tiny_recipe_may_ask_for_little_work(plan):
    with pytest.raises(CorruptDataError, match=r"the limit is|far more than it needs"):
        follow(varint.pack(len(plan)) + by_name("zstd").encode(plan), 1, [])


def test_a_tiny_block_may_wrap_little():
    def block(unused):
        table = varint.pack(6, 2, 0, 1, unused, 1, 0)
        return bundle._encode_sections([table, b"x" + bytes(unused)], Policy("fast"))

    assert bundle.decode_bundle(block(1000), 1) == b"x"
    with pytest.raises(CorruptDataError):
        bundle.decode_bundle(block(5 << 20), 1)


def test_a_block_that_asks_for_too_much_rebuilding_is_refused_before_any(monkeypatch):
    monkeypatch.setattr(deflate, "rebuild", lambda *parts: pytest.fail("it was rebuilt"))
    leaf, made, count = 1 << 20, 4096, 70
    recipe = b"\0" + varint.pack(4, 3, 4, 0, 0, 0, 0, 0, made, 1) + b"\1"
    chunks = varint.to_steps([1] * 100)
    numbers = [1, count, leaf, *[made] * count, *[1, 0] * count, len(chunks), *chunks, *[len(recipe)] * count]
    block = bundle._encode_sections([varint.pack(len(numbers), *numbers) + recipe * count], Policy("fast"))
    with pytest.raises(CorruptDataError, match="more rebuilding than the limit"):
        bundle.decode_bundle(block, 100 * made)


def test_sqz_rebuilds_once_and_does_without_a_false_recipe(monkeypatch):
    file = containers.zipped({"a.gz": containers.gzip(TEXT), "b": TEXT[9:]})
    rebuilt, rebuild = [], deflate.rebuild
    monkeypatch.setattr(deflate, "rebuild", lambda *parts: rebuilt.append(parts) or rebuild(*parts))
    sqcodecs.compress(file)
    assert len(rebuilt) == len(set(rebuilt)) > 0
    monkeypatch.setattr(deflate, "rebuild", lambda *parts: bytes(parts[3]))
    assert sqcodecs.decompress(sqcodecs.compress(file)) == file


@pytest.mark.parametrize("cut", [3, 100, 3000, -1])
def test_a_jpeg_that_is_cut_short_comes_back(cut):
    assert sqcodecs.decompress(sqcodecs.compress(FILES["jpeg"][:cut])) == FILES["jpeg"][:cut]


def test_a_failing_source_is_not_taken_for_a_damaged_stream():
    def chunks():
        yield None, FILES["gzip"][:5000]
        raise CorruptDataError("the source is damaged")

    with pytest.raises(CorruptDataError, match="the source"):
        list(as_pieces(chunks(), Policy(), 1 << 20))


def test_a_recipe_may_not_pass_over_many_pieces_again_and_again():
    count, sizes = 100, [1] * 1000 + [1 << 20]
    steps = [DEFLATE_PIECES] * count + [COPY_PIECES], [1000] + [0] * count, [1] * count + [1001]
    segments = [1000] * count, [0] * count, [0] * count
    payload = b"\0" + varint.pack(2 * (count + 1), *chain(*steps, *segments))
    with pytest.raises(CorruptDataError, match="too many"):
        list(actions(payload, 1000, sizes))

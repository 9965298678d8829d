"""Taking containers apart, and what `sqz` makes of them."""

import io
import os
import random
import signal
import zipfile

import pytest

import sqcodecs
from sqcodecs.algorithms import _lepton_workers, jpeg
from sqcodecs.containers import deflate, unwrap
from sqcodecs.containers.opening import as_pieces
from sqcodecs.errors import CorruptDataError, UnavailableCodecError
from sqcodecs.frame import bundle
from sqcodecs.operations.decompress import inspect
from sqcodecs.operations.job import Job
from sqcodecs.policy import Policy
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


@pytest.mark.parametrize("cut", [3, 100, 3000, -1])
def test_a_jpeg_that_is_cut_short_comes_back(cut):
    assert sqcodecs.decompress(sqcodecs.compress(FILES["jpeg"][:cut])) == FILES["jpeg"][:cut]

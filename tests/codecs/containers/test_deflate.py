"""Any deflate stream comes back to the bit, by the C and by its reference."""

import random
import subprocess
import zlib
from contextlib import suppress
from hashlib import sha256

import pytest

from sqcodecs.containers import deflate
from sqcodecs.containers.deflate import reference
from sqcodecs.containers.deflate.matcher import Matcher
from sqcodecs.containers.deflate.notes import Notes
from sqcodecs.errors import CorruptDataError, UnknownCodecError
from tools import fuzz_codecs
from tools.fuzz_containers import reflate_case, segments
from tools.samples import containers, content

TEXT = content.prose(60_000)
# Stored data depends on this. A model that changes it needs a new number for its notes.
PREDICTIONS = "3e4cbc6744d7d3ce46293afe846b1b55c2d049a0100d33b8f32f9de537ef5995"


def test_what_every_setting_predicts_is_frozen():
    data, digest = content.prose(1500) + bytes(600) + content.counters(100), sha256()
    for settings in [*range(16), 0x10, 0x20, 0x30, *range(0x800, 0x1000, 0x100), 0x100, 0x6000, 0x7000]:
        rebuilder = reference._Rebuilder(Notes(b""), Matcher(data, settings), 0)
        with suppress(CorruptDataError):  # its length is what we are after
            rebuilder.run(0)
        stream = bytes(rebuilder._out.whole_bytes)
        assert zlib.decompress(stream, -15) == data
        assert deflate.rebuild(b"\1" + settings.to_bytes(2, "little"), b"", data, len(stream)) == stream
        digest.update(stream)
    assert digest.hexdigest() == PREDICTIONS


@pytest.mark.parametrize("level", [1, 4, 6, 9])
def test_the_notes_of_gzip_are_tiny(level):
    stream = subprocess.run(["gzip", f"-n{level}"], input=TEXT, capture_output=True, check=True).stdout[10:-8]
    (part,) = segments(stream)
    assert deflate.rebuild(*part) == stream
    assert len(part[0]) < len(stream) / 100


def test_another_encoder_comes_back(tmp_path):
    subprocess.run(
        ["7zz", "a", "-mx=9", "-si", tmp_path / "a.gz"], input=TEXT, capture_output=True, check=True
    )
    stream = (tmp_path / "a.gz").read_bytes()[10:-8]
    (part,) = segments(stream)
    assert deflate.rebuild(*part) == reference.rebuild(*part) == stream


@pytest.mark.parametrize("data", [content.noise(1_200_000), bytes(3 << 20), TEXT * 20])
def test_segments_are_bounded_and_stand_alone(data):
    stream = containers.deflate(data, 1, memory=9)
    parts = list(segments(stream))
    assert len(parts) > 1 and max(len(plain) for _, _, plain, _ in parts) <= deflate.MAX_PLAIN
    assert b"".join(deflate.rebuild(*part) for part in parts) == stream
    assert list(segments(stream, 4099)) == parts


def test_odd_and_damaged_streams_and_notes():
    for seed in range(25):
        dice = random.Random(seed)
        reflate_case(fuzz_codecs.sample(dice, 1500), dice, fuzz_codecs.damage, 4)


def test_later_notes_ask_for_an_upgrade():
    with pytest.raises(UnknownCodecError, match="upgrade"):
        deflate.rebuild(b"\2", b"", b"x", 3)

"""Images and remote stores that are damaged, or are made to mislead."""

import json
import zlib
from random import Random

import pytest

from squashfs_py.errors import DamagedError, StoreError, UnsupportedError
from squashfs_py.offline.check.run import check
from squashfs_py.offline.copy.run import copy
from squashfs_py.store.remote import contents, manifest
from squashfs_py.store.store import Store
from tests.cli.stores import prose
from tests.mount.asking import sqstore
from tests.remote.reading import add_file, assert_holds, assert_sound, contents_of, spoil
from tests.support import assert_one_line

FILES = {"text": prose(1, 20_000), "noise": Random(1).randbytes(30_000)}


def small_image(folder, parity):
    for name, content in FILES.items():
        add_file(folder / "store", name, content, parity=parity)
    copy(str(folder / "store"), str(folder / "x.sqs"))
    return folder / "x.sqs"


def test_any_bad_sector_of_an_image_heals_and_is_reported(tmp_path):
    image = small_image(tmp_path, 1)
    for offset in range(0, image.stat().st_size, 2048):
        spoil(image, offset)
        assert_holds(image, FILES)
        report = check(str(image))
        assert not report.sound and not report.damaged, offset
        spoil(image, offset)


def test_copying_a_damaged_image_writes_it_healed(tmp_path):
    image = small_image(tmp_path, 1)
    spoil(image, 0)
    assert "sqstore copy" in sqstore("check", image, status=3).stderr
    copy(str(image), str(tmp_path / "healed.sqs"))
    assert_sound(tmp_path / "healed.sqs")


def test_each_object_heals_over_the_network(in_s3, s3_server, files):
    names = [name for name in s3_server.files.find(in_s3) if not name.endswith(".parity")]
    for name in names:
        s3_server.files.pipe(name, bytes(50) + s3_server.files.cat(name)[50:])
    assert_holds(in_s3, files)
    report = json.loads(sqstore("check", in_s3, "--json", status=3).stdout)
    assert len(report["healable"]) == len(names) - 1 and not report["damaged"]


def test_a_lost_object_is_damage_and_the_next_copy_says_so(in_s3, s3_server, store):
    sizes = {name: each["size"] for name, each in s3_server.files.find(in_s3, detail=True).items()}
    s3_server.files.rm_file(max(sizes, key=sizes.get))
    with pytest.raises(DamagedError):
        contents_of(in_s3)
    assert "damaged: " in sqstore("check", in_s3, status=3).stdout
    assert_one_line(sqstore("copy", store, in_s3, status=1), in_s3, "missing")


def test_a_store_is_repaired_from_its_remote_copy(in_s3, store, files):
    spoil(max((store / "packs").glob("*.pack"), key=lambda pack: pack.stat().st_size), 100_000, 500_000)
    sqstore("repair", store, "--from", in_s3)
    assert_holds(store, files)


def test_a_lost_sidecar_is_sent_again(in_s3, s3_server, store):
    s3_server.files.rm([name for name in s3_server.files.find(in_s3) if name.endswith(".pack.parity")])
    sqstore("check", in_s3, status=3)
    copy(str(store), in_s3)
    assert_sound(in_s3)


def test_no_flaw_without_parity_gives_wrong_bytes(tmp_path):
    image = small_image(tmp_path, 0)
    for offset in [*range(0, 900, 7), *range(900, image.stat().st_size, 1999)]:
        spoil(image, offset, 1)
        try:
            assert contents_of(image) == FILES
        except DamagedError:
            pass
        spoil(image, offset, 1)


@pytest.mark.parametrize(("length", "words"), [(0, "not a store"), (50, "not a store"), (150, "should have")])
def test_an_image_that_is_cut_short(length, words, tmp_path):
    image = small_image(tmp_path, 0)
    image.write_bytes(image.read_bytes()[:length])
    assert_one_line(sqstore("ls", image, status=1), words)


def with_table(image, table, **changes):
    data = image.read_bytes()
    old = manifest.first_in(data)
    place = manifest.Place(old.contents.where, len(table))
    new = old._replace(**{"contents": place, "checksum": zlib.crc32(table), **changes})
    image.with_name("y.sqs").write_bytes(new.once() + table + data[sum(old.contents) :])
    return str(image.with_name("y.sqs"))


def test_a_table_that_misleads_is_refused(tmp_path, monkeypatch):
    image, random = small_image(tmp_path, 0), Random(2)
    with Store(str(image)) as store:
        good = store.volume.contents
    encode = contents._ZSTD.encode

    class Meddling:
        decode = staticmethod(contents._ZSTD.decode)

        def encode(self, body, level):
            at = random.randrange(len(body))
            return encode(body[:at] + random.choice([b"\0", b"\x7f", b"\xff"]) + body[at + 1 :], 1)

    with pytest.raises(UnsupportedError, match="later release"):
        Store(with_table(image, good.pack(), version=3))
    with pytest.raises(DamagedError, match="over 64 MiB"):
        Store(with_table(image, b"", contents=manifest.Place(0, 1 << 60), image_size=1))
    with pytest.raises(DamagedError):
        Store(with_table(image, good.pack(), contents=manifest.Place((1 << 64) - 1, 100)))
    monkeypatch.setattr(contents, "_ZSTD", Meddling())
    refused = 0
    for _ in range(150):
        try:
            assert contents_of(with_table(image, good.pack())) == FILES
        except StoreError:
            refused += 1
    assert refused > 30


def test_a_small_table_cannot_claim_a_great_many_rows():
    table = contents.Contents(runs={number: contents.RunPlace(1, 0, 0) for number in range(100_000)}).pack()
    assert len(table) < 1000
    with pytest.raises(DamagedError, match="makes no sense"):
        contents.unpack(table)

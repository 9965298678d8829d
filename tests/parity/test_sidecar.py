"""The guarantee, on bare bytes: to its edge, and past it."""

import errno
import struct
import zlib
from itertools import combinations
from random import Random

import pytest

from squashfs_py.host.objects import InMemory
from squashfs_py.host.parity.files import read_healed
from squashfs_py.host.parity.percent import parse_percent
from squashfs_py.host.parity.shape import HEADER_SIZE, MAX_SIZE, SECTOR, Shape, pack_header, unpack_header
from squashfs_py.host.parity.sidecar import MAX_HEALED, Sidecar, parity_of
from tools import heal_file

SHAPES = [(1, 1), (193, 1), (4096, 1), (4097, 1), (30_000, 1), (1_300_001, 1), (500_000, 10), (200_000, 100)]


def made(size, percent):
    data = Random(size).randbytes(size)
    return data, b"".join(parity_of(InMemory(data).read, size, percent))


def spoilt(data, *ranges):
    data = bytearray(data)
    for start, length in ranges:
        data[start : start + length] = bytes(byte ^ 0xA5 for byte in data[start : start + length])
    return bytes(data)


def sectors(*numbers):
    return [(number * SECTOR, SECTOR) for number in numbers]


def healed(data, sidecar):
    """None if something is lost."""
    damage = Sidecar.of(InMemory(sidecar)).damage(InMemory(data).read)
    return None if damage.lost else read_healed(InMemory(data).read, damage.healed, 0, damage.size)


@pytest.mark.parametrize("percent", [1, 2, 3, 7, 33, 50, 99, 100])
def test_every_shape_has_its_share_and_little_more(percent):
    for count in *range(1, 700), 995, 8192, 8193, MAX_SIZE // SECTOR:
        shape = Shape.of(count * SECTOR, percent)
        assert unpack_header(pack_header(shape, b""))[0] == shape
        assert shape.parity >= min(2, count) and shape.stripes * shape.data >= count
        assert count * percent <= 100 * shape.parity_sectors <= count * percent * 1.1 + 200


@pytest.mark.parametrize("size", [193, 4097, 30_000])
def test_any_two_sectors_of_a_file_and_its_sidecar(size):
    data, sidecar = made(size, 1)
    places = [(0, at) for at in range(-(-size // SECTOR))]
    places += [(1, at) for at in range(-(-len(sidecar) // SECTOR)) if size > SECTOR]
    for pair in [*combinations(places, 2), *zip(places)]:
        hurt = [
            spoilt(each, *sectors(*(at for which, at in pair if which == number)))
            for number, each in enumerate((data, sidecar))
        ]
        if hurt[0] != data:
            assert healed(*hurt) == data, pair


def test_two_sectors_of_one_stripe_heal_and_three_do_not():
    data, sidecar = made(1_300_001, 1)
    step = Shape.of(len(data), 1).stripes
    assert step == 2
    assert healed(spoilt(data, *sectors(1, 317)), sidecar) == data
    damage = Sidecar.of(InMemory(sidecar)).damage(InMemory(spoilt(data, *sectors(1, 3, 317, 8))).read)
    assert damage.lost == {1, 3, 317} and damage.healed == {8: data[8 * SECTOR : 9 * SECTOR]}


@pytest.mark.parametrize(("size", "percent"), SHAPES)
def test_a_run_or_a_lost_end_heals_up_to_the_stated_length(size, percent):
    data, sidecar = made(size, percent)
    shape = Shape.of(size, percent)
    longest = min(size, (shape.parity_sectors - 1) * SECTOR + 1) if size > SECTOR else size
    assert 2 * longest >= min(shape.parity_sectors * shape.width, size)
    for start in {0, min(SECTOR - 1, size - longest), (size - longest) // 2, size - longest}:
        assert healed(spoilt(data, (start, longest)), sidecar) == data
    assert healed(data[: size - longest], sidecar) == data
    if shape.parity_sectors < shape.sectors:
        assert healed(spoilt(data, (SECTOR - 1, longest + 1)), sidecar) is None


def test_at_100_percent_nothing_of_the_file_is_needed():
    data, sidecar = made(200_000, 100)
    assert healed(b"", sidecar) == data


def test_sectors_that_the_disk_refuses_are_healed_and_a_shortage_is_raised():
    data, sidecar = made(30_000, 1)

    def failing(content, sector, number):
        class Failing(InMemory):
            def read(self, offset, length):
                if offset < (sector + 1) * SECTOR and sector * SECTOR < offset + length:
                    raise OSError(number, "refused")
                return super().read(offset, length)

        return Failing(content)

    damage = Sidecar.of(failing(sidecar, 0, errno.EIO)).damage(failing(data, 2, errno.EIO).read)
    assert damage.healed == {2: data[2 * SECTOR : 3 * SECTOR]} and not damage.lost
    with pytest.raises(OSError, match="refused"):
        Sidecar.of(InMemory(sidecar)).damage(failing(data, 2, errno.ENOMEM).read)


def test_any_damage_to_a_sidecar_shows_and_changes_no_sound_byte():
    data, sidecar = made(9000, 1)
    assert Sidecar.of(InMemory(sidecar)).is_sound()
    edges = [*range(60), *range(60, len(sidecar), 499), *range(len(sidecar) - 60, len(sidecar))]
    table = Shape.of(9000, 1).table_size
    both_tables = spoilt(sidecar, (HEADER_SIZE, table), (len(sidecar) - HEADER_SIZE - table, table))
    for hurt in both_tables, sidecar + b"x", *(spoilt(sidecar, (at, 1)) for at in edges), sidecar[:5000]:
        assert not Sidecar.of(InMemory(hurt)).is_sound()
        assert healed(data, hurt) == data


@pytest.mark.parametrize(
    "fields",
    [(0, 1, 1), (MAX_SIZE + 1, 2000, 2), (MAX_SIZE, 2000, 2), (9000, 0, 2), (9000, 4, 2), (4 << 20, 1, 2)],
)
def test_a_header_past_the_limits_is_no_sidecar(fields):
    body = struct.pack("<8sQIBBI", b"sqparity", *fields, 1, 0)
    assert Sidecar.of(InMemory(body + zlib.crc32(body).to_bytes(4, "little") + bytes(9000))) is None


def test_a_sidecar_that_claims_a_vast_loss_is_not_solved():
    shape = Shape(MAX_HEALED + SECTOR, MAX_HEALED // SECTOR + 1, 1, 100)
    table = zlib.crc32(bytes(SECTOR)).to_bytes(4, "little") * (shape.table_size // 4)

    class Sparse(InMemory):
        def read(self, offset, length):
            return super().read(offset, length).ljust(length, b"\0")

    damage = Sidecar.of(Sparse(pack_header(shape, table) + table)).damage(InMemory(b"").read)
    assert not damage.healed and len(damage.lost) == shape.sectors


def test_percents_as_people_type_them():
    assert [parse_percent(text) for text in ("0", "5", " 5% ", "05", "5.0", "100")] == [0, 5, 5, 5, 5, 100]
    for text in "", "-1", "101", "0.5", "five", "1e1", "\u0665", "9" * 5000:
        with pytest.raises(ValueError, match="whole percent"):
            parse_percent(text)


@pytest.mark.parametrize(("size", "percent"), SHAPES)
def test_the_format_page_is_enough_to_heal(size, percent):
    data, sidecar = made(size, percent)
    shape = Shape.of(size, percent)
    hurt = spoilt(data, *sectors(*range(shape.sectors)[-shape.parity_sectors :]))
    assert heal_file.heal(hurt, spoilt(sidecar, (0, HEADER_SIZE + 4))) == data

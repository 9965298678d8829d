"""The C reader of headers agrees with the Python one, also on what is damaged."""

from random import Random

from squashfs_py.errors import DamagedError
from squashfs_py.index.rows import MAX_NUMBER
from squashfs_py.store.format import header
from squashfs_py.store.format.header import DATA, MAX_BASES, MAX_CONTENT, Header, pack_header, unpack_header


def outcome(data):
    try:
        return unpack_header(data, 3)
    except DamagedError as error:
        return str(error)


def test_both_read_the_same(monkeypatch):
    random, samples = Random(0), []
    for _ in range(500):
        record_id = random.choice([9, 200, 1 << 35, MAX_NUMBER, MAX_NUMBER + 1])
        sizes = random.choices([0, 127, 128, MAX_CONTENT, MAX_CONTENT + 1], [3, 3, 3, 3, 1], k=2)
        dictionary, *bases = (random.randrange(record_id) for _ in range(random.randint(1, MAX_BASES + 2)))
        made = Header(
            DATA, record_id, *random.randbytes(3), *sizes, random.randbytes(16), dictionary, tuple(bases)
        )
        data = b"pad" + pack_header(made, random.getrandbits(32))
        at = random.randrange(3, len(data))
        samples += data, data + b"payload", data[:at], data[:at] + random.randbytes(1) + data[at + 1 :]
    assert sum(header._native.data_header(data, 3) is not None for data in samples) > 500
    in_c = list(map(outcome, samples))
    monkeypatch.setattr(header, "_native", None)
    assert in_c == list(map(outcome, samples))

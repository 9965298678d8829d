"""Heals one file from its sidecar by docs/format/parity.md alone, to prove that the page is enough.

    python tools/heal_file.py FILE > HEALED

It shares no code with squashfs_py, and uses no library for the arithmetic. Nothing is tuned.
"""

import struct
import sys
import zlib
from functools import cache
from pathlib import Path

SECTOR = 4096


class Unhealable(Exception):
    pass


@cache
def times(factor: int) -> bytes:
    """Its product with each byte."""

    def product(a: int, b: int) -> int:
        return 0 if not b else (a if b & 1 else 0) ^ product((a << 1) ^ (0x11D if a & 128 else 0), b >> 1)

    return bytes(product(byte, factor) for byte in range(256))


def inverse(value: int) -> int:
    return times(value).index(1)


def plus(a: bytes, b: bytes) -> bytes:
    return (int.from_bytes(a) ^ int.from_bytes(b)).to_bytes(len(a))


def solve(equations: list[bytes]) -> list[bytes]:
    """Each is a coefficient for each unknown, and then the sum. Every square part of a Cauchy matrix is regular."""
    for at in range(len(equations)):
        pivot = equations[at].translate(times(inverse(equations[at][at])))
        equations = [plus(other, pivot.translate(times(other[at]))) for other in equations]
        equations[at] = pivot
    return [equation[len(equations) :] for equation in equations]


def heal(data: bytes, sidecar: bytes) -> bytes:
    for header in sidecar[:30], sidecar[-30:]:
        if header.startswith(b"sqparity") and header[26:] == struct.pack("<I", zlib.crc32(header[:26])):
            break
    else:
        raise Unhealable("the sidecar has no sound header")
    size, stripes, m = struct.unpack_from("<QIB", header, 8)
    n, width = -(-size // SECTOR), min(size, SECTOR)
    k, table = -(-n // stripes), 4 * (n + stripes * m)
    start, end = 30 + table, 30 + table + stripes * m * width
    lead = -start % SECTOR if width == SECTOR else 0
    parity = sidecar[start + lead : end].ljust(end - start - lead, b"\0") + sidecar[start : start + lead]

    def if_sound(entry: int, shard: bytes) -> bytes | None:
        listed = (sidecar[at + 4 * entry : at + 4 * entry + 4] for at in (30, end))
        return shard.ljust(width, b"\0") if struct.pack("<I", zlib.crc32(shard)) in listed else None

    sectors = [if_sound(at, data[at * SECTOR : min(size, (at + 1) * SECTOR)]) for at in range(n)]
    for stripe in range(stripes):
        shards = sectors[stripe::stripes]
        missing = [j for j, shard in enumerate(shards) if shard is None]
        equations = []
        for i in range(m if missing else 0):
            number = i * stripes + stripe
            if total := if_sound(n + number, parity[number * width : (number + 1) * width]):
                for j, shard in enumerate(shards):
                    total = plus(total, shard.translate(times(inverse((k + i) ^ j)))) if shard else total
                equations.append(bytes(inverse((k + i) ^ j) for j in missing) + total)
        if len(equations) < len(missing):
            raise Unhealable(f"stripe {stripe} has more bad sectors than parity")
        for j, shard in zip(missing, solve(equations[: len(missing)]), strict=True):
            sectors[j * stripes + stripe] = shard
    return b"".join(filter(None, sectors))[:size] + data[size:]


def main(arguments: list[str]) -> int:
    if len(arguments) != 1:
        print(__doc__, file=sys.stderr)
        return 2
    try:
        sys.stdout.buffer.write(
            heal(Path(arguments[0]).read_bytes(), Path(f"{arguments[0]}.parity").read_bytes())
        )
    except (OSError, Unhealable) as error:
        print(f"heal_file: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))

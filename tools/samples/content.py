"""Made-up content of the kinds that the codecs and filters are for."""

import math
import struct
from itertools import accumulate
from random import Random

_SYLLABLES = [consonant + vowel for consonant in "bdfklmnprstv" for vowel in "aeiou"]
_WORDS = ["".join(Random(rank).choices(_SYLLABLES, k=1 + rank % 3)) for rank in range(200)]
_WEIGHTS = [1 / (rank + 1) for rank in range(len(_WORDS))]


def noise(size: int, seed: int = 0) -> bytes:
    return Random(seed).randbytes(size)


def prose(size: int, seed: int = 0) -> bytes:
    words = Random(seed).choices(_WORDS, _WEIGHTS, k=size // 3 + 1)
    lines = (" ".join(words[start : start + 9]).capitalize() for start in range(0, len(words), 9))
    return ".\n".join(lines).encode()[:size]


def letter(seed: int) -> bytes:
    """Stock phrases in some order: many letters have much in common, though no two are alike."""
    phrases = Random(seed).choices(range(120), k=60)
    return b"\n".join(prose(36, 1000 + phrase) for phrase in phrases)


def revised(data: bytes, seed: int) -> bytes:
    """The same length, with a few bytes changed."""
    chance, copy = Random(seed), bytearray(data)
    for _ in range(6):
        copy[chance.randrange(len(copy))] ^= 1
    return bytes(copy)


def sound(frames: int) -> bytes:
    """Two channels of 16 bits."""
    chance = Random(1)
    levels = (9000 * math.sin(frame / period) for frame in range(frames) for period in (23, 31))
    return b"".join(struct.pack("<h", int(level) + chance.randrange(8)) for level in levels)


def counters(count: int) -> bytes:
    """Small 32-bit numbers."""
    chance = Random(2)
    return b"".join(struct.pack("<I", int(chance.expovariate(1 / 40))) for _ in range(count))


def x86(calls: int) -> bytes:
    chance, code = Random(3), b""
    for _ in range(calls):
        code += chance.choice([b"\x55\xe8", b"\x31\xc0\xe8", b"\x48\x8b\x05", b"\x90\x90\xff\x15"])
        code += struct.pack("<i", 96 * chance.randrange(24) - len(code) - 4)
    return code


def arm64(calls: int) -> bytes:
    chance, code = Random(4), b""
    for _ in range(calls):
        call = 0x25 << 26 | (24 * chance.randrange(24) - len(code) // 4) % (1 << 26)
        page = 0x90000000 | chance.randrange(4) << 29 | chance.randrange(3) << 5
        code += struct.pack("<3I", call, page, 0xD503201F)
    return code


def catalogue(seed: int) -> bytes:
    """A .mo file with a plural, and a hash table of zeros, which the filter toggles like any other."""
    originals = sorted({b"leaf\0leaves", *(prose(12 + each, each) for each in range(20))})
    strings = [*originals, *(prose(30, seed + each // 8) + text for each, text in enumerate(originals))]
    count, slots = len(originals), 29
    hash_table = 28 + 16 * count
    starts = accumulate((len(string) + 1 for string in strings), initial=hash_table + 4 * slots)
    places = [number for place in zip(map(len, strings), starts, strict=False) for number in place]
    numbers = [0x950412DE, 0, count, 28, 28 + 8 * count, slots, hash_table, *places, *[0] * slots]
    return struct.pack(f"<{len(numbers)}I", *numbers) + b"".join(string + b"\0" for string in strings)

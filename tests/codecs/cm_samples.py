"""Made-up data for the tests of `cm` and the filters. Frozen vectors depend on every byte of it."""

import struct
from hashlib import shake_128


def noise(size, seed=0):
    return shake_128(str(seed).encode()).digest(size)


def source(size, seed=0):
    names = [bytes(97 + byte % 26 for byte in noise(2 + n % 7, n)) for n in range(64)]
    forms = [
        b"def %s(%s, %s):\n",
        b"    %s = %s[%s]\n",
        b"\treturn {%s: %s}  # \xc3\xa9 %s\n",
        b"%s.Get%s(7)%s\n\n",
    ]
    picks = struct.iter_unpack("4B", noise(4 * (size // 10 + 1), seed))
    return b"".join(
        forms[form % 4] % (names[a % 64], names[b % 16], names[c % 8]) for form, a, b, c in picks
    )[:size]


def edited(data, every):
    pieces = (data[start : start + every] for start in range(0, len(data), every))
    return b"".join(piece[n % 5 :] + noise(n % 3, n) for n, piece in enumerate(pieces))


def wave(frames, channels=2, width=2):
    """Little-endian samples of a resonator that noise keeps ringing."""
    out, levels, speeds = bytearray(), [0] * channels, [0] * channels
    for n, push in enumerate(noise(frames * channels)):
        channel = n % channels
        speeds[channel] += push % 16 - 8 - levels[channel] // 256 - speeds[channel] // 64
        levels[channel] += speeds[channel]
        out += (levels[channel] * 4 ** (width - 1) // 8 % 256**width).to_bytes(width, "little")
    return bytes(out)


def x86_code(count):
    out = bytearray()
    for kind, a, b, target in struct.iter_unpack("4B", noise(4 * count)):
        out += bytes([0x48, 0x89, 0xC0 | a & 63, 0x48, 0x83, 0xC0 | b & 7, b])
        out += b"\xe8" if kind % 3 else b"\x48\x8d\x3d"
        out += struct.pack("<i", target * 336 - len(out) - 4)
    return bytes(out)


def arm64_code(count):
    words = []
    for a, b, target in struct.iter_unpack("3B", noise(3 * count)):
        page = 90 + target % 4 - (len(words) + 2) // 1024
        words += [0xAA0003E0 | a & 31, 0xF9400000 | b, 0x90000000 | (page & 3) << 29 | page >> 2 << 5]
        words.append(0x94000000 | (target * 84 - len(words)) & 0x3FFFFFF)
    return struct.pack(f"<{len(words)}I", *words)

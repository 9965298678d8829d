"""Containers of every kind, and deflate streams as no common encoder would make them."""

import io
import random
import struct
import tarfile
import zipfile
import zlib
from collections.abc import Iterator, Mapping

from sqcodecs.containers.deflate.matcher import Token
from sqcodecs.containers.deflate.trees import predict_lengths
from sqcodecs.containers.deflate.writer import (
    END_OF_BLOCK,
    FIXED_LENGTHS,
    HEADER_ORDER,
    LITERAL_CODES,
    Header,
    Spelling,
    Writer,
    spell_match,
)

from . import content


def deflate(data: bytes, level: int = 6, window: int = 15, memory: int = 8, strategy: int = 0) -> bytes:
    packer = zlib.compressobj(level, zlib.DEFLATED, -window, memory, strategy)
    return packer.compress(data) + packer.flush()


def flushed(data: bytes, dice: random.Random) -> bytes:
    packer, parts = zlib.compressobj(6, zlib.DEFLATED, -15), []
    while data:
        size = dice.randint(1, len(data))
        how = dice.choice((zlib.Z_SYNC_FLUSH, zlib.Z_FULL_FLUSH, zlib.Z_PARTIAL_FLUSH, zlib.Z_BLOCK))
        parts += [packer.compress(data[:size]), packer.flush(how)]
        data = data[size:]
    return b"".join([*parts, packer.flush()])


def wilful(data: bytes, dice: random.Random) -> bytes:
    """Every choice is drawn at random: blocks, matches, codes and padding."""
    out, at = Writer(), 0
    while True:
        end, kind = dice.randint(at, min(len(data), at + 0xFFFF)), dice.randrange(3)
        is_final = end == len(data) and dice.random() < 0.7
        out.put(is_final | kind << 1, 3)
        if kind:
            spelled = [*_wilful_tokens(data, at, end, dice), (END_OF_BLOCK, 0, 0)]
            out.put_tokens(spelled, _put_wilful_codes(out, spelled, dice) if kind == 2 else FIXED_LENGTHS)
        else:
            out.put_stored(data[at:end], dice.randrange(128))
        at = end
        if is_final:
            out.pad(dice.randrange(128))
            return bytes(out.whole_bytes)


def _wilful_tokens(data: bytes, at: int, end: int, dice: random.Random) -> Iterator[Spelling]:
    while at < end:
        length = min(dice.choice((3, 3, 4, 5, 9, 30, 258)), end - at)
        find = dice.choice((data.find, data.rfind))
        start = find(data[at : at + length], max(at - 32768, 0), at + length - 1) if length > 2 else -1
        if start < 0:
            yield data[at], 0, 0
            at += 1
        else:
            yield from spell_match(Token(length, at - start, dice.randrange(2)))
            at += length


def _put_wilful_codes(out: Writer, spelled: list[Spelling], dice: random.Random) -> list[int]:
    counts = [0] * len(FIXED_LENGTHS)
    for code, _, _ in spelled:
        counts[code] += dice.randint(1, 3)
    lengths = predict_lengths(counts[:LITERAL_CODES], 15) + predict_lengths(counts[LITERAL_CODES:], 15)
    listed = lengths[:286] + lengths[LITERAL_CODES:][:30]
    runs = []
    while listed:
        zeros = dice.choice((1, 3, 7, 11, 40))
        is_run = zeros > 1 and listed[:zeros] == [0] * zeros
        runs.append((listed[0], 0) if not is_run else (17, zeros - 3) if zeros < 11 else (18, zeros - 11))
        del listed[: zeros if is_run else 1]
    run_lengths = predict_lengths([dice.randint(1, 9) for _ in HEADER_ORDER], 7)
    out.put_header(Header(286, 30, len(HEADER_ORDER), lengths, run_lengths, runs))
    return lengths


def gzip(data: bytes, stream: bytes | None = None) -> bytes:
    trailer = struct.pack("<II", zlib.crc32(data), len(data) % 2**32)
    return b"\x1f\x8b\x08\x08\0\0\0\0\0\3a name\0" + (stream or deflate(data)) + trailer


def zipped(members: Mapping[str, bytes], method: int = zipfile.ZIP_DEFLATED) -> bytes:
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, data in members.items():
            archive.writestr(zipfile.ZipInfo(name), data, method)
    return file.getvalue()


def tar(members: Mapping[str, bytes]) -> bytes:
    file = io.BytesIO()
    with tarfile.open(fileobj=file, mode="w") as archive:
        for name, data in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return file.getvalue()


def png(pixels: bytes, width: int = 100, run: int = 700) -> bytes:
    """Grey, with its stream cut every `run` bytes."""
    rows = [b"\0" + pixels[at : at + width] for at in range(0, len(pixels) - width + 1, width)]
    stream = zlib.compress(b"".join(rows))
    chunks = [
        b"IHDR" + struct.pack(">IIB4x", width, len(rows), 8),
        *(b"IDAT" + stream[at : at + run] for at in range(0, len(stream), run)),
        b"IEND",
    ]
    framed = ((len(chunk) - 4).to_bytes(4) + chunk + zlib.crc32(chunk).to_bytes(4) for chunk in chunks)
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)


def pdf(*streams: bytes) -> bytes:
    """As far as its streams go."""
    template = b"%d 0 obj\n<< /Length %d >>\nstream\n%s\nendstream\nendobj\n"
    objects = (template % (number, len(stream), stream) for number, stream in enumerate(streams, 1))
    return b"%PDF-1.4\n" + b"".join(objects) + b"%%EOF\n"


def jpeg(columns: int, rows: int, seed: int = 0) -> bytes:
    """A grey baseline picture of so many blocks, with a few low frequencies in each."""
    dice = random.Random(seed)
    # Codes have four bits. 1 and 3 stand for a coefficient of one bit, the second after a zero; 0 ends a block.
    blocks = ("".join(dice.choices(("00010", "00011", "00110", "00111"), k=9)) for _ in range(columns * rows))
    bits = "".join(f"0000{block}0000" for block in blocks)
    bits += "1" * (-len(bits) % 8)
    scan = int(bits, 2).to_bytes(len(bits) // 8).replace(b"\xff", b"\xff\0")
    counts = bytes([0, 0, 0, 4]).ljust(16, b"\0")
    segments = (
        (0xDB, b"\0" + bytes([16] * 64)),
        (0xC0, struct.pack(">BHH", 8, 8 * rows, 8 * columns) + b"\1\1\x11\0"),
        (0xC4, b"\0" + counts + bytes([0, 1, 2, 3])),
        (0xC4, b"\x10" + counts + bytes([0, 0x01, 0x02, 0x11])),
        (0xDA, b"\1\1\0\0\x3f\0"),
    )
    head = b"".join(bytes([0xFF, marker]) + (len(body) + 2).to_bytes(2) + body for marker, body in segments)
    return b"\xff\xd8" + head + scan + b"\xff\xd9"


def of_every_kind(size: int = 6000) -> dict[str, bytes]:
    """By names that start with that of the kind."""
    texts = {f"{seed}.txt": content.prose(size // (seed + 1), seed) for seed in range(12)}
    text, picture = texts["0.txt"], jpeg(40, 1 + size // 300)
    inner = zipped({"tiny": b"!", "empty": b""} | dict([*texts.items()][:3]))
    return {
        "gzip": gzip(text),
        "gzip of members": gzip(text) + gzip(b"") + gzip(texts["1.txt"]) + bytes(100),
        "gzip of a tar": gzip(tar(texts | {"a.jar": inner})),
        "zlib": zlib.compress(text, 9),
        "zip": zipped(texts),
        "zip of others": zipped({"a.jar": inner, "a.jpg": picture}, zipfile.ZIP_STORED),
        "png": png(text),
        "pdf": pdf(zlib.compress(text), b"left as it is", picture),
        "tar": tar({"plain": text, "a.gz": gzip(texts["1.txt"])}),
        "jpeg": picture,
    }

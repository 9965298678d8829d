"""A patch: a draft that holds only the bytes in which its chunk differs from its one base.

Its hash is of the payload, which names the base's hash. So it is made, and can be checked, without the chunk.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from blake3 import blake3

from sqcodecs import varint
from sqcodecs.errors import CorruptDataError
from sqcodecs.registry import by_name

from ...errors import DamagedError
from ...index.rows import MAX_CHUNK_SHIFT
from .content import ReadRecord, with_healing
from .header import DATA, DIGEST_SIZE, Header
from .policy_ids import DRAFT, PATCH

MAX_PATCHES = 256  # over one record that is none
MAX_STORED = 1 << 25  # in their payloads together
MAX_EXTENTS = 1024  # in one

_MAX_COMPRESSED = 1 << 17  # so that what a chunk's patches decode to is bounded too
_WORTH_COMPRESSING = 1024
_KEY = b"squashfs-py patch, not a content"  # so that no file's chunk has the hash of a patch
_SHARED_MARK = 0, b""  # as the first extent
_RAW, _ZSTD = by_name("raw"), by_name("zstd")

Extents = Sequence[tuple[int, bytes | bytearray]]  # offsets and data, in order and apart


class Patch(NamedTuple):
    """Take the first `kept` bytes of the base, fill up to `size` with zeros, and write the extents over that."""

    base: int
    base_digest: bytes
    size: int
    kept: int
    extents: Extents
    # A snapshot or another file had the base too, so a repair must not pass it over.
    shares_base: bool = False


def pack_patch(patch: Patch) -> tuple[bytes, bytes]:
    """Its payload, and its hash."""
    parts: list[bytes | bytearray] = [varint.pack(patch.kept)]
    end = 0
    for start, data in (_SHARED_MARK, *patch.extents) if patch.shares_base else patch.extents:
        parts += varint.pack(start - end, len(data)), data
        end = start + len(data)
    codec, body = _RAW, b"".join(parts)
    size = len(body)
    if _WORTH_COMPRESSING <= size <= _MAX_COMPRESSED and len(smaller := _ZSTD.encode(body, 1)) < size:
        codec, body = _ZSTD, smaller
    payload = patch.base_digest + varint.pack(codec.id, size) + body
    return payload, _digest(patch.size, payload)


def unpack_patch(header: Header, payload: bytes) -> Patch:
    """Raises DamagedError unless it is sound in itself."""
    shape = header.kind, header.policy_id, header.filter, header.dictionary, len(header.bases)
    try:
        if shape != (DATA, DRAFT, 0, 0, 1):
            raise CorruptDataError("a patch must be a draft with one base")
        if header.size > 1 << MAX_CHUNK_SHIFT:
            raise CorruptDataError("it is larger than any chunk")
        if _digest(header.size, payload) != header.digest:
            raise CorruptDataError("its content does not match its hash")
        kept, extents = _parse(_body(payload), header.size)
    except CorruptDataError as error:
        raise DamagedError(f"record {header.id} is damaged: {error}") from None
    is_marked = bool(extents) and extents[0] == _SHARED_MARK
    return Patch(header.bases[0], payload[:DIGEST_SIZE], header.size, kept, extents[is_marked:], is_marked)


def require_fit(patch: Patch, base: Header) -> None:
    if (
        base.kind != DATA
        or base.digest != patch.base_digest
        or not patch.kept <= base.size <= 1 << MAX_CHUNK_SHIFT
    ):
        raise DamagedError(f"record {base.id} is not the one that a patch was made for")


def require_within_limits(header: Header, count: int, stored: int) -> None:
    if count > MAX_PATCHES or stored > MAX_STORED:
        raise DamagedError(
            f"record {header.id} lies past the limits on patches: {MAX_PATCHES}, of {MAX_STORED >> 20} MiB together"
        )


def descend(
    top: Header, payload: bytes, read: ReadRecord, read_healed: ReadRecord | None = None
) -> Iterator[tuple[Patch, Header, bytes]]:
    """Each patch from that one down, checked, with the header and payload of its base."""
    header, count, stored = top, 0, 0
    while header.codec == PATCH:
        count, stored = count + 1, stored + header.stored
        require_within_limits(top, count, stored)
        patch = with_healing(read_healed, unpack_patch, header, payload)
        header, payload = read(patch.base)
        require_fit(patch, header)
        yield patch, header, payload


def apply_patches(base: bytes, patches: Sequence[Patch]) -> bytes:
    """The newest comes first."""
    content = bytearray(base)
    for _, _, size, kept, extents, _ in reversed(patches):
        del content[kept:]
        content += bytes(size - kept)
        for start, data in extents:
            content[start : start + len(data)] = data
    return bytes(content)


def _digest(size: int, payload: bytes) -> bytes:
    return blake3(size.to_bytes(4, "little") + payload, key=_KEY).digest(DIGEST_SIZE)


def _body(payload: bytes) -> bytes:
    (codec, size), start = varint.unpack(payload, DIGEST_SIZE, 2)
    if codec == _ZSTD.id and size <= _MAX_COMPRESSED:
        return _ZSTD.decode(payload[start:], size)
    if codec != _RAW.id or size != len(payload) - start:
        raise CorruptDataError("a patch is encoded in a way that the format does not allow")
    return payload[start:]


def _parse(body: bytes, size: int) -> tuple[int, Extents]:
    (kept,), offset = varint.unpack(body, 0, 1)
    extents: list[tuple[int, bytes]] = []
    end = 0
    while offset < len(body) and len(extents) < MAX_EXTENTS:
        (gap, length), offset = varint.unpack(body, offset, 2)
        extents.append((end + gap, body[offset : offset + length]))
        offset, end = offset + length, end + gap + length
    if offset != len(body) or max(kept, end) > size:
        raise CorruptDataError(
            f"a patch is cut short, passes its chunk's end, or has over {MAX_EXTENTS} extents"
        )
    return kept, extents

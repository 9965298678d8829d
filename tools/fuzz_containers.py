"""The cases of `python -m tools.fuzz_codecs reflate containers`, which runs them under the sanitizers."""

import random
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache

from sqcodecs.containers import deflate
from sqcodecs.containers.deflate import reference
from sqcodecs.containers.opening import as_pieces
from sqcodecs.containers.recipe import Piece, follow
from sqcodecs.errors import CodecError
from sqcodecs.frame.bundle import bundles, decode_bundle, encode_bundle
from sqcodecs.policy import Policy

from .samples import containers

Damage = Callable[[random.Random, bytes, int], tuple[bytes, int]]
_MOST_FOR_THE_REFERENCE = 2000


def any_stream(data: bytes, dice: random.Random) -> bytes:
    if dice.random() < 0.5:
        return dice.choice((containers.wilful, containers.flushed))(data, dice)
    settings = dice.randint(0, 9), dice.randint(9, 15), dice.randint(1, 9), dice.choice((0, 0, 1, 2, 3, 4))
    return containers.deflate(data, *settings)


def segments(stream: bytes, step: int = 1 << 30) -> Iterator[tuple[bytes, bytes, bytes, int]]:
    """The arguments of `rebuild` for each."""
    splitter, window = deflate.Splitter(), b""
    for start in range(0, len(stream), step):
        for plain, notes, length in splitter.feed(stream[start : start + step]):
            yield notes, window, plain, length
            window = (window + plain)[-deflate.WINDOW :]


def reflate_case(data: bytes, dice: random.Random, damage: Damage, copies: int) -> None:
    stream = any_stream(data, dice)
    parts = list(segments(stream, dice.choice((1, 7, 1000, 1 << 30))))
    _require(b"".join(part[2] for part in parts) == data == zlib.decompress(stream, -15), "other plain data")
    _require(b"".join(deflate.rebuild(*part) for part in parts) == stream, "another stream")
    notes, window, plain, length = parts[0]
    for copy in range(copies):
        with suppress(CodecError):
            broken = damage(dice, stream, 0)[0]
            _require(
                broken.startswith(b"".join(deflate.rebuild(*part) for part in segments(broken))), "lost bits"
            )
        other, size = damage(dice, notes, length) if copy else (notes, length)
        result = _attempt(deflate.rebuild, other, window, plain, size)
        _require(result is None or len(result) == size, "a wrong length")
        if len(plain) <= _MOST_FOR_THE_REFERENCE and other.startswith(b"\1"):
            _require(
                result == _attempt(reference.rebuild, other, window, plain, size), "the reference differs"
            )


def containers_case(data: bytes, dice: random.Random, damage: Damage, copies: int) -> None:
    file = dice.choice([*_kinds(), containers.gzip(data, any_stream(data, dice))])
    for _ in range(dice.randrange(3)):
        file = damage(dice, file, 0)[0] + dice.choice((b"", file))
    size = dice.choice((700, 4096, 1 << 20))
    chunks = ((None, file[at : at + size]) for at in range(0, len(file), size))
    pieces = [piece for _, piece in as_pieces(chunks, Policy(), dice.choice((4096, 1 << 20)))]
    _require(b"".join(piece.content for piece in pieces) == file, "other chunks")
    seen: set[Piece] = set()
    for piece in (each for chunk in pieces for each in chunk.walk(seen)):
        if piece.recipe:
            _require(piece.rebuilds(), "a recipe that does not hold")
            payload, size = damage(dice, piece.recipe.payload, len(piece.content))
            result = _attempt(follow, payload, size, [each.content for each in piece.recipe.pieces])
            _require(result is None or len(result) == size, "a wrong length")
    for bundle in bundles(pieces):
        if block := encode_bundle(bundle, Policy("fast")):
            _require(decode_bundle(block.payload, bundle.size) == bundle.content(), "another block")
            for _ in range(copies):
                payload, size = damage(dice, block.payload, bundle.size)
                result = _attempt(decode_bundle, payload, size)
                _require(result is None or len(result) == size, "a wrong length")


@cache
def _kinds() -> list[bytes]:
    return list(containers.of_every_kind().values())


def _attempt(function: Callable[..., bytes], *arguments: object) -> bytes | None:
    try:
        return function(*arguments)
    except CodecError:
        return None


def _require(condition: object, fault: str) -> None:
    if not condition:
        raise AssertionError(fault)

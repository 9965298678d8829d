"""A block of a container: its recipes, and all that they need. docs/format/containers.md has the bytes."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from .. import varint
from ..containers.kinds import JPEG, kind_of
from ..containers.recipe import Piece, follow, work_of
from ..encoded import RECIPE, Encoded, decode
from ..errors import CorruptDataError
from ..policy import Policy
from ..registry import MAX_BLOCK_SIZE

MAX_WRAPPED = 128 << 20  # all pieces of a block, at every depth
MAX_WORK = 64 << 20  # of all its recipes: see `work_of`
_MAX_EXPANSION, _AROUND = 1024, 4 << 20  # a small block may still need whole pieces at either end
_MAX_NUMBERS = 1 << 20
_SECTION = 8 << 20
_LARGE = 24 << 20
_OVERLAP = 16  # a block may end where the next repeats no more than one part in this many


class Bundle:
    """Chunks that follow each other."""

    def __init__(self) -> None:
        self.chunks: list[Piece] = []
        self.size = 0
        self._wrapped = 0
        self._pieces: set[Piece] = set()

    def __len__(self) -> int:
        """The bytes that it holds in memory."""
        return self._wrapped

    def content(self) -> bytes:
        return b"".join([chunk.content for chunk in self.chunks])

    def add(self, chunk: Piece) -> None:
        self.chunks.append(chunk)
        self.size += len(chunk.content)
        self._wrapped += sum(len(piece.content) for piece in chunk.walk(self._pieces))

    def drop_false_recipes(self) -> bool:
        """Returns whether there were any."""
        false = [piece for piece in self._pieces if piece.recipe and not piece.rebuilds()]
        for piece in false:
            piece.recipe = None
        return bool(false)

    def ends_before(self, chunk: Piece) -> bool:
        if self._wrapped - self.size < _SECTION > self.size:
            return False
        repeated = sum(len(piece.content) for piece in chunk.walk(set()) if piece in self._pieces)
        return repeated * _OVERLAP <= self._wrapped - self.size or self._wrapped >= _LARGE


def bundles(chunks: Iterable[Piece]) -> Iterator[Bundle]:
    bundle = Bundle()
    for chunk in chunks:
        if bundle.ends_before(chunk):
            yield bundle
            bundle = Bundle()
        bundle.add(chunk)
    yield bundle


def encode_bundle(bundle: Bundle, policy: Policy) -> Encoded | None:
    """None if it has no recipe, or if a reader would refuse the block. No recipe is tried here."""
    leaves: dict[bytes, None] = {}
    made: dict[bytes, Piece] = {}  # each after its pieces

    def visit(piece: Piece) -> None:
        if piece.content not in leaves and piece.content not in made:
            for each in piece.recipe.pieces if piece.recipe else ():
                visit(each)
            if not piece.recipe:
                leaves[piece.content] = None
            elif piece.content not in leaves:
                made.setdefault(piece.content, piece)

    for chunk in bundle.chunks:
        visit(chunk)
    recipes = [piece.recipe for piece in made.values() if piece.recipe]
    contents = [*sorted(leaves, key=lambda leaf: kind_of(leaf) == JPEG), *made]
    places = {content: place for place, content in enumerate(contents)}
    numbers = [len(leaves), len(made), *map(len, contents)]
    for pieces in *(recipe.pieces for recipe in recipes), bundle.chunks:
        numbers += [len(pieces), *varint.to_steps(places[piece.content] for piece in pieces)]
    numbers += [len(recipe.payload) for recipe in recipes]
    if not made:
        return None
    table = varint.pack(len(numbers), *numbers) + b"".join(recipe.payload for recipe in recipes)
    try:
        _read_table(table, bundle.size)
    except CorruptDataError:
        return None
    sections = [table, *_sections(contents[: len(leaves)])]
    return Encoded(RECIPE, recipes[-1].kind, _encode_sections(sections, policy))


def inner_method(payload: bytes) -> tuple[int, int]:
    """The codec and the filter under most of what a block wraps."""
    codec, filter_id = varint.unpack(payload, 0, 2)[0]
    return codec, filter_id


def decode_bundle(payload: bytes, size: int) -> bytes:
    sections = _decode_sections(payload)
    leaf_sizes, recipes, chunks = _read_table(next(sections, b""), size)
    contents = list(_cut(sections, leaf_sizes))
    for recipe, made, places in recipes:
        contents.append(follow(recipe, made, [contents[place] for place in places]))
    return b"".join([contents[place] for place in chunks])


class _Table(NamedTuple):
    leaf_sizes: list[int]
    recipes: list[
        tuple[bytes, int, list[int]]
    ]  # each with the size that it makes, and the places of its pieces
    chunks: list[int]


def _read_table(table: bytes, size: int) -> _Table:
    """Every limit is checked here, before any piece is decoded or rebuilt."""
    (count,), at = varint.unpack(table, 0, 1)
    _require(count <= _MAX_NUMBERS and len(table) <= MAX_BLOCK_SIZE)
    listed, at = varint.unpack(table, at, count)
    numbers = iter(listed)

    def take(count: int) -> list[int]:
        taken = [number for _, number in zip(range(count), numbers, strict=False)]
        _require(len(taken) == count)
        return taken

    leaf_count, recipe_count = take(2)
    sizes = take(leaf_count + recipe_count)
    _require(sum(sizes) <= _most_wrapped(size))
    lists = [_places(take(*take(1)), leaf_count + number) for number in range(recipe_count + 1)]
    _require(sum(sizes[place] for places in lists for place in places) <= 4 * _most_wrapped(size))
    _require(sum(sizes[place] for place in lists[-1]) == size)
    recipes, left = [], min(MAX_WORK, _most_wrapped(size))
    for length, places, made in zip(take(recipe_count), lists, sizes[leaf_count:], strict=False):
        recipe, at = table[at : at + length], at + length
        left -= work_of(recipe, made, [sizes[place] for place in places], left)
        if left < 0:
            raise CorruptDataError("damaged: a container's block asks for more rebuilding than the limit")
        recipes.append((recipe, made, places))
    return _Table(sizes[:leaf_count], recipes, lists[-1])


def _most_wrapped(size: int) -> int:
    return min(MAX_WRAPPED, size * _MAX_EXPANSION + _AROUND)


def _places(steps: list[int], limit: int) -> list[int]:
    places = varint.from_steps(steps)
    _require(all(0 <= place < limit for place in places))
    return places


def _sections(leaves: Sequence[bytes]) -> Iterator[bytes]:
    """All are compressed solid, but for the pictures at the end: their codec takes one at a time."""
    solid = b"".join(leaf for leaf in leaves if kind_of(leaf) != JPEG)
    yield from (solid[start : start + _SECTION] for start in range(0, len(solid), _SECTION))
    yield from (leaf for leaf in leaves if kind_of(leaf) == JPEG)


def _encode_sections(sections: list[bytes], policy: Policy) -> bytes:
    from ..choose.chooser import choose

    shares: Counter[tuple[int, int]] = Counter()
    parts = []
    for section in sections:
        codec, filter_id, payload = choose(section, policy)[0]
        shares[codec, filter_id] += len(section)
        parts += [varint.pack(len(section), codec, filter_id, len(payload)), payload]
    return b"".join([varint.pack(*shares.most_common(1)[0][0]), *parts])


def _decode_sections(payload: bytes) -> Iterator[bytes]:
    at = varint.unpack(payload, 0, 2)[1]
    while at < len(payload):
        (size, codec, filter_id, length), start = varint.unpack(payload, at, 4)
        at = start + length
        _require(size and codec != RECIPE and at <= len(payload))
        yield decode(Encoded(codec, filter_id, payload[start:at]), size)


def _cut(sections: Iterator[bytes], sizes: list[int]) -> Iterator[bytes]:
    rest = memoryview(b"")
    for size in sizes:
        parts = []
        while size > len(rest):
            parts.append(rest)
            size, rest = size - len(rest), memoryview(next(sections, b""))
            _require(rest)
        yield b"".join([*parts, rest[:size]])
        rest = rest[size:]


def _require(condition: object) -> None:
    if not condition:
        raise CorruptDataError("damaged: a container's block makes no sense, or lies past the limits")

"""What a recipe, a slice or a patch stands for, as far as headers tell."""

from collections import Counter
from collections.abc import Callable, Iterator

from sqcodecs.containers.kinds import container_method
from sqcodecs.encoded import RECIPE, SLICE, method_name

from .format.header import Header
from .format.policy_ids import PATCH

HeaderOf = Callable[[int], Header]


def with_pieces(header: Header, header_of: HeaderOf, seen: set[int]) -> Iterator[Header]:
    """A record and, if it is a recipe or a patch, its bases at every depth; but for those that were `seen` before."""
    pending = [header] if header.id not in seen else []
    seen.add(header.id)
    while pending:
        yield (header := pending.pop())
        for piece in header.bases if header.codec in (RECIPE, PATCH) else ():
            if piece not in seen:
                seen.add(piece)
                pending.append(header_of(piece))


def method_of(header: Header, header_of: HeaderOf) -> str:
    """The name that users see. A recipe's has its container, and the method under most of what that wraps.

    A patch has the name of the record that the chunk's patches lie on.
    """
    while header.codec == PATCH and header.bases:
        header = header_of(header.bases[0])
    if header.codec != RECIPE:
        return method_name(*_method(header, header_of))
    shares: Counter[tuple[int, int]] = Counter()
    for piece in with_pieces(header, header_of, set()):
        if piece.codec != RECIPE:
            shares[_method(piece, header_of)] += piece.size
    return container_method(header.filter, method_name(*max(shares, key=shares.__getitem__, default=(0, 0))))


def part_of_group(header: Header, header_of: HeaderOf) -> int:
    """The stored bytes that fall to a slice, by its size. 0 for any other record."""
    group = _group_of(header, header_of)
    return group.stored * header.size // max(group.size, 1) if group else 0


def _method(header: Header, header_of: HeaderOf) -> tuple[int, int]:
    return (_group_of(header, header_of) or header).codec, header.filter


def _group_of(header: Header, header_of: HeaderOf) -> Header | None:
    return header_of(header.bases[0]) if header.codec == SLICE and header.bases else None

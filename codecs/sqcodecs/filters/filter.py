"""Every filter under its permanent id, and the parameters that lead a filtered payload."""

from typing import NamedTuple

from .. import varint
from ..errors import CorruptDataError, UnknownCodecError
from . import branches, catalogues, samples

# Stored data names these ids: never change or reuse one. 0 stands for no filter.
X86, ARM64, DELTA, PLANES, GETTEXT = 1, 2, 3, 4, 5
_NAMES = {X86: "x86", ARM64: "arm64", DELTA: "delta", PLANES: "planes", GETTEXT: "gettext"}

MAX_STRIDE = 255
MAX_WIDTH = 8
MAX_ORDER = 2


def name_of(filter_id: int) -> str:
    try:
        return _NAMES[filter_id]
    except KeyError:
        raise UnknownCodecError(
            f"filter id {filter_id} is from a later release; upgrade squashfs-py"
        ) from None


class Filter(NamedTuple):
    """A filter and its parameters. Those after `id` are for `delta` and `planes`."""

    id: int
    stride: int = 1  # bytes in a row: one sample of each channel
    width: int = 1  # bytes in a little-endian sample
    order: int = 0  # how many times differences are taken
    skip: int = 0  # bytes before the first whole sample

    @property
    def name(self) -> str:
        return name_of(self.id)

    @property
    def converts_branches(self) -> bool:
        return self.id in (X86, ARM64)

    @property
    def suits_any_data(self) -> bool:
        """gettext does not: a catalogue that looks stripped already would come back with tables."""
        return self.id != GETTEXT

    def apply(self, data: bytes, origin: int = 0) -> bytes:
        """`origin` is the address that a branch filter gives to the first byte."""
        return self._run(data, origin, forward=True)

    def undo(self, data: bytes) -> bytes:
        return self._run(data, 0, forward=False)

    def _run(self, data: bytes, origin: int, forward: bool) -> bytes:
        if self.id == X86:
            return branches.x86(data, origin, forward)
        if self.id == ARM64:
            return branches.arm64(data, origin, forward)
        if self.id == GETTEXT:
            return catalogues.strip(data) if forward else catalogues.restore(data)
        if not self._is_valid():
            raise ValueError(f"the parameters of this {self.name} filter are out of range: {self}")
        head, body = data[: self.skip], data[self.skip :]
        if self.id == PLANES and not forward:
            body = samples.join_planes(body, self.stride)
        if self.order:
            body = samples.differences(body, self.stride, self.width, self.order, forward)
        if self.id == PLANES and forward:
            body = samples.split_planes(body, self.stride)
        return head + body

    def _is_valid(self) -> bool:
        return (
            self.id in _NAMES
            and 1 <= self.stride <= MAX_STRIDE
            and 1 <= self.width <= MAX_WIDTH
            and self.stride % self.width == 0
            and 0 <= self.order <= MAX_ORDER
            and 0 <= self.skip < self.width
        )

    def pack(self) -> bytes:
        return varint.pack(*self[1:]) if self.id in (DELTA, PLANES) else b""

    @classmethod
    def unpack(cls, filter_id: int, payload: bytes) -> tuple["Filter", int]:
        """Read what `pack` wrote; also return its length."""
        name = name_of(filter_id)
        if filter_id not in (DELTA, PLANES):
            return cls(filter_id), 0
        parameters, length = varint.unpack(payload, 0, 4)
        found = cls(filter_id, *parameters)
        if not found._is_valid():
            raise CorruptDataError(f"the parameters of the {name} filter are out of range")
        return found, length


def x86() -> Filter:
    return Filter(X86)


def arm64() -> Filter:
    return Filter(ARM64)


def gettext() -> Filter:
    return Filter(GETTEXT)


def delta(stride: int, width: int = 1, order: int = 1, skip: int = 0) -> Filter:
    return Filter(DELTA, stride, width, order, skip)


def planes(stride: int, width: int = 1, order: int = 0, skip: int = 0) -> Filter:
    return Filter(PLANES, stride, width, order, skip)

"""What there is to know about a decoder."""

from dataclasses import dataclass

from ..errors import CodecError

_LARGEST = 1 << 128


class ParameterError(CodecError, ValueError):
    """No decoder works with these parameters."""


@dataclass(frozen=True, kw_only=True)
class Parameters:
    """A decoder, as docs/range-coder.md spells it out. Raises ParameterError for values out of bounds."""

    radix: int = 256
    offset: int = 0
    initial_range: int = 0x10000000
    threshold: int = 0x01000000
    initial_bytes: int | None = None  # None: as many as it takes to span the initial range
    initial_count: int = 1
    increment: int = 1
    limit: int = 255

    def __post_init__(self) -> None:
        for name, value, least, most in (
            ("radix", self.radix, 2, 256),
            ("offset", self.offset, 0, 255),
            ("initial range", self.initial_range, 1, _LARGEST),
            ("threshold", self.threshold, 1, _LARGEST),
            ("number of initial bytes", self.initial_bytes or 0, 0, 128),
            ("initial count", self.initial_count, 1, _LARGEST),
            ("increment", self.increment, 0, _LARGEST),
            ("limit", self.limit, 2, _LARGEST),
        ):
            if not least <= value <= most:
                bound = "2**128" if most == _LARGEST else most
                raise ParameterError(f"the {name} cannot be {value}; give one from {least} to {bound}")

    @property
    def bytes_at_start(self) -> int:
        if self.initial_bytes is not None:
            return self.initial_bytes
        count = 0
        while self.radix**count < self.initial_range:
            count += 1
        return count

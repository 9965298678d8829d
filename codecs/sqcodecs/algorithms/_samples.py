"""Bytes seen as samples, and samples as small residuals: what a prediction from earlier ones leaves over."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple


class Layout(NamedTuple):
    lead: int  # bytes before the first whole sample, 0 to 3
    width: int  # bytes in a sample, little-endian, 1 to 4
    channels: int  # interleaved series, 1 to 4
    order: int  # 0: no prediction; 1: as the last sample; 2: the last step again

    def to_byte(self) -> int:
        return self.lead << 6 | self.width - 1 << 4 | self.channels - 1 << 2 | self.order

    @classmethod
    def from_byte(cls, byte: int) -> "Layout":
        return cls(byte >> 6, (byte >> 4 & 3) + 1, (byte >> 2 & 3) + 1, byte & 3)


# Pixels have up to four channels; wider samples are mono or stereo. 8-byte counters are two 4-byte channels.
LAYOUTS = [
    Layout(lead, width, channels, order)
    for width in (1, 2, 3, 4)
    for lead in range(width)
    for channels in ((1, 2, 3, 4) if width == 1 else (1, 2))
    for order in ((0, 1, 2) if channels == 1 else (1, 2))
]


class _Predictor:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._history = [0] * 2 * layout.channels

    def predict(self) -> int:
        before_last, last = self._history[0], self._history[self._layout.channels]
        return last if self._layout.order == 1 else 2 * last - before_last

    def remember(self, sample: int) -> None:
        self._history = [*self._history[1:], sample]


def to_residuals(samples: bytes, layout: Layout) -> Iterator[int]:
    """Errors wrap around as samples do, and 0, -1, 1, -2, ... become 0, 1, 2, 3, ..."""
    modulus = 256**layout.width
    predictor = _Predictor(layout)
    for start in range(0, len(samples) - layout.width + 1, layout.width):
        sample = int.from_bytes(samples[start : start + layout.width], "little")
        if layout.order:
            error = (sample - predictor.predict()) % modulus
            predictor.remember(sample)
            yield 2 * error if 2 * error < modulus else 2 * (modulus - error) - 1
        else:
            yield sample


def from_residuals(residuals: Iterable[int], layout: Layout) -> bytes:
    modulus = 256**layout.width
    predictor = _Predictor(layout)
    out = bytearray()
    for residual in residuals:
        sample = residual
        if layout.order:
            error = -(residual + 1) // 2 if residual % 2 else residual // 2
            sample = (predictor.predict() + error) % modulus
            predictor.remember(sample)
        out += sample.to_bytes(layout.width, "little")
    return bytes(out)

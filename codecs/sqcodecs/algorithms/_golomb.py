"""What `golomb` and `rice` share: a value is its quotient by a divisor, in unary, and then its remainder.

Each block of values has its own divisor, stored like a float: its length in bits, then the `precision` bits
that follow its leading 1. With a precision of 0 it is a power of two, which is Rice's code.
"""

from collections.abc import Iterator
from itertools import islice

from .. import native
from ..errors import CorruptDataError
from ._bits import ENDS_EARLY, BitReader, BitWriter
from ._samples import LAYOUTS, Layout, from_residuals, to_residuals

_BLOCK = 256  # values that share a divisor
_ESCAPE = 16  # this many zeros announce a plain value, so that an outlier costs little
_PROBES, _PROBE_SIZE = 4, 1536  # each layout is tried on this much of the input
_ALIGNMENT = 12  # a multiple of every width

_native = native.load("golomb")


def encode(data: bytes, precision: int) -> bytes:
    if not data:
        return b""
    step = max(len(data) // _PROBES // _ALIGNMENT * _ALIGNMENT, _PROBE_SIZE)
    first = (step - _PROBE_SIZE) // 2 // _ALIGNMENT * _ALIGNMENT  # clear of a file's header, if there is room
    probes = [data[start : start + _PROBE_SIZE] for start in range(first, len(data), step)]
    best = min(LAYOUTS, key=lambda layout: sum(len(_encode_as(probe, layout, precision)) for probe in probes))
    return _encode_as(data, best, precision)


def decode(payload: bytes, size: int, precision: int) -> bytes:
    if not payload:
        if size:
            raise CorruptDataError(ENDS_EARLY)
        return b""
    layout = Layout.from_byte(payload[0])
    if layout.order > 2 or layout.lead > size:
        raise CorruptDataError("the sample layout is invalid")
    count, tail = divmod(size - layout.lead, layout.width)
    tail_start = 1 + layout.lead
    codes = memoryview(payload)[tail_start + tail :]
    if _native:
        samples: bytes = _native.unpack(codes, layout.width, layout.channels, layout.order, precision, count)
    else:
        samples = from_residuals(_read_values(BitReader(codes), count, 8 * layout.width, precision), layout)
    return bytes(payload[1:tail_start]) + samples + payload[tail_start : tail_start + tail]


def _encode_as(data: bytes, layout: Layout, precision: int) -> bytes:
    samples = data[layout.lead :]
    tail = samples[len(samples) - len(samples) % layout.width :]
    header = bytes([layout.to_byte()]) + data[: layout.lead] + tail
    if _native:
        return header + bytes(_native.pack(samples, layout.width, layout.channels, layout.order, precision))
    writer = BitWriter()
    residuals = to_residuals(samples, layout)
    while block := list(islice(residuals, _BLOCK)):
        _write_block(writer, block, 8 * layout.width, precision)
    return header + writer.finish()


def _fit_divisor(values: list[int], precision: int) -> int:
    """The best divisor for a geometric distribution with the mean of `values`; 0 if they are all zero."""
    if not any(values):
        return 0
    for _ in range(2):  # outliers take the escape, so they should not move the mean
        cutoff = 8 * (sum(values) // len(values) + 1)
        values = [value for value in values if value <= cutoff]
    total, count = sum(values), len(values)
    if precision:
        return max((693 * total + 847 * count) // (1000 * count), 1)  # about the mean times ln 2
    return max((total + count // 2) // count, 1)  # larger, since it will be rounded down to a power of two


def _join_divisor(length: int, mantissa: int, precision: int) -> int:
    return (1 << precision) + mantissa << length >> precision + 1


def _write_block(writer: BitWriter, values: list[int], value_bits: int, precision: int) -> None:
    fitted = _fit_divisor(values, precision)
    length = fitted.bit_length()
    writer.write(length, 6)
    if not length:
        return
    mantissa = (fitted << precision + 1 >> length) - (1 << precision)
    writer.write(mantissa, precision)
    divisor = _join_divisor(length, mantissa, precision)
    short_codes = (1 << length) - divisor  # this many remainders get by with one bit less
    for value in values:
        quotient, remainder = divmod(value, divisor)
        if quotient >= _ESCAPE:
            writer.write(value, _ESCAPE + value_bits)
            continue
        writer.write(1, quotient + 1)
        if remainder < short_codes:
            writer.write(remainder, length - 1)
        else:
            writer.write(remainder + short_codes, length)


def _read_values(reader: BitReader, count: int, value_bits: int, precision: int) -> Iterator[int]:
    for start in range(0, count, _BLOCK):
        length = reader.read(6)
        if length > value_bits:
            raise CorruptDataError("a divisor is wider than the samples")
        divisor = _join_divisor(length, reader.read(precision), precision) if length else 0
        for _ in range(min(_BLOCK, count - start)):
            yield _read_value(reader, divisor, value_bits) if divisor else 0
    reader.finish()


def _read_value(reader: BitReader, divisor: int, value_bits: int) -> int:
    quotient = 0
    while not reader.read(1):
        quotient += 1
        if quotient == _ESCAPE:
            return reader.read(value_bits)
    length = divisor.bit_length()
    short_codes = (1 << length) - divisor
    remainder = reader.read(length - 1)
    if remainder >= short_codes:
        remainder = (remainder << 1 | reader.read(1)) - short_codes
    value = quotient * divisor + remainder
    if value >> value_bits:
        raise CorruptDataError("a value is wider than the samples")
    return value

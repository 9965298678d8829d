"""Rewrites for rows of numbers: differences between rows, and bytes regrouped by their place in the row."""

from .. import native

_native = native.load("filters")


def differences(data: bytes, stride: int, width: int, order: int, forward: bool) -> bytes:
    """Replace each sample by its distance from what the rows above predict, the sign in the lowest bit."""
    if _native:
        converted: bytes = _native.differences(data, stride, width, order, forward)
        return converted
    out = bytearray(data)
    mask = (1 << 8 * width) - 1
    for column in range(0, stride, width):
        last = before_last = 0
        for start in range(column, len(data) - width + 1, stride):
            predicted = last if order == 1 else 2 * last - before_last
            number = int.from_bytes(data[start : start + width], "little")
            if forward:
                error = (number - predicted) & mask
                sample, result = number, (error << 1 ^ -(error >> 8 * width - 1)) & mask
            else:
                sample = result = (predicted + (number >> 1 ^ -(number & 1))) & mask
            out[start : start + width] = result.to_bytes(width, "little")
            last, before_last = sample, last
    return bytes(out)


def split_planes(data: bytes, stride: int) -> bytes:
    return b"".join(data[column::stride] for column in range(stride))


def join_planes(data: bytes, stride: int) -> bytes:
    out = bytearray(len(data))
    start = 0
    for column in range(stride):
        end = start + len(range(column, len(data), stride))
        out[column::stride] = data[start:end]
        start = end
    return bytes(out)

"""A glance at a block: what kind of content it holds, and a sample that stands for it."""

# Kinds of content. `kind_of` tells the first four; the chooser learns the others as it goes.
TEXT = "text"
FOREIGN = "foreign"  # text that is not mostly ASCII
TABLE = "table"  # text that is largely digits
BINARY = "binary"
SAMPLES = "samples"  # a delta or a split into byte planes pays
DENSE = "dense"  # zstd gains next to nothing
TINY = "tiny"

_GLANCE = 400
_PIECES = 4
_ALIGNMENT = 48  # keeps most rows of samples in step from one piece to the next


def _class_of(byte: int) -> int:
    if byte >= 0x80:
        return ord("h")
    if byte < 0x20 and byte not in b"\t\n\f\r\x1b":
        return ord("c")
    return ord("d" if byte in b"0123456789" else "t")


_CLASSES = bytes(map(_class_of, range(256)))


def kind_of(data: bytes) -> str:
    classes = data[:: len(data) // _GLANCE | 1].translate(_CLASSES)
    size = len(classes)
    if classes.count(b"c") * 64 > size:
        return BINARY
    if classes.count(b"d") * 4 > size:
        return TABLE
    return FOREIGN if classes.count(b"h") * 16 > size else TEXT


def sample(data: bytes, size: int) -> bytes:
    """About `size` bytes, in a few evenly spread pieces; `data` itself if it is not much longer."""
    if len(data) <= 2 * size:
        return data
    step = len(data) // _PIECES // _ALIGNMENT * _ALIGNMENT
    length = size // _PIECES // _ALIGNMENT * _ALIGNMENT
    first = (step - length) // 2 // _ALIGNMENT * _ALIGNMENT
    return b"".join([data[start : start + length] for start in range(first, first + _PIECES * step, step)])

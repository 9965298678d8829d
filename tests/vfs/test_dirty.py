from hypothesis import given, settings
from hypothesis import strategies as st

from squashfs_py.vfs.dirty import DirtyChunk, Layer, compose

SPAN = 48
OFFSETS = st.integers(0, SPAN)
WRITES = st.tuples(OFFSETS, st.binary(min_size=1, max_size=16))
STEPS = st.lists(st.one_of(WRITES, WRITES, OFFSETS, st.none()), max_size=14)


@settings(max_examples=400, derandomize=True, deadline=None)
@given(st.binary(max_size=SPAN), STEPS, OFFSETS, st.integers(1, SPAN))
def test_layers_read_like_a_bytearray(below, steps, low, length):
    chunk, model = DirtyChunk(len(below)), bytearray(below.ljust(2 * SPAN, b"\0"))
    for step in steps:
        if step is None:
            chunk.freeze()
        elif isinstance(step, int):
            chunk.active.truncate(step)
            model[step:] = bytes(len(model) - step)
        else:
            chunk.active.write(*step)
            model[step[0] : step[0] + len(step[1])] = step[1]
    high = low + length
    overlays = [layer.copy_of(low, high) for layer in chunk.layers]
    assert compose(below[low:high], overlays, length) == model[low:high]
    if any(layer.covers(low, high) for layer in chunk.layers):
        assert compose(b"?" * length, overlays, length) == model[low:high]
    for layer in chunk.layers:
        ends = [start + len(part) for start, part in layer.extents()]
        assert all(end <= start for end, start in zip(ends, layer.starts[1:], strict=False))


def test_a_copy_is_not_changed_by_later_writes():
    layer = Layer()
    layer.write(0, b"aaaa")
    layer.write(4, b"bbbb")
    overlay = layer.copy_of(0, 8)
    layer.write(2, b"XXXX")
    layer.truncate(3)
    assert compose(b"", [overlay], 8) == b"aaaabbbb"


def test_one_object_may_be_written_in_two_places():
    layer, block = Layer(), b"abcd"
    for offset, data in (0, block), (6, block), (2, b"XXXXX"):
        layer.write(offset, data)
    assert layer.extents() == [(0, b"abXXXXXbcd")]


def test_appends_and_rewrites_cost_no_more_memory_than_one_write():
    pieces, whole = Layer(), Layer()
    for offset in [*range(0, 1000, 10), *range(5, 990, 7)]:
        pieces.write(offset, b"0123456789")
    whole.write(0, bytes(1000))
    assert pieces.memory == whole.memory
    assert pieces.covers(0, 1000) and not pieces.covers(0, 1001)

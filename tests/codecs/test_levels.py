"""A level that the user chooses."""

import pytest

import sqcodecs
from sqcodecs.registry import _LEVELS, by_name

TEXT = b"".join(b"%d squared is %d\n" % (number, number**2) for number in range(500))


@pytest.mark.parametrize("name", _LEVELS)
def test_both_ends_of_each_range_work_and_beyond_them_is_refused(name):
    lowest, highest = _LEVELS[name]
    for level in lowest, highest:
        packed = sqcodecs.compress(TEXT, algorithm=name, level=level, profile="fast")
        assert by_name(name).encode(TEXT, level) in packed
        assert sqcodecs.decompress(packed) == TEXT
    for level in lowest - 1, highest + 1:
        with pytest.raises(ValueError, match="give one from"):
            sqcodecs.compress(TEXT, algorithm=name, level=level)


@pytest.mark.parametrize("name", [None, "huffman"])
def test_a_level_needs_an_algorithm_that_has_some(name):
    with pytest.raises(ValueError, match="level"):
        sqcodecs.compress(TEXT, algorithm=name, level=3)

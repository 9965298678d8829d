import itertools
import random
import subprocess

import pytest

from sqcodecs.algorithms import arith
from sqcodecs.errors import CorruptDataError
from sqcodecs.rangecoder import (
    ByteMessage,
    ParameterError,
    Parameters,
    UnencodableError,
    decode_bytes,
    encode,
    round_trip,
    trace_decoder,
    trace_encoder,
)
from tools.fuzz_codecs import sample

REQUIRED = [
    Parameters(radix=256, offset=0, initial_range=0x10000000, threshold=0x01000000),
    Parameters(radix=256, offset=1, initial_range=0x10000000, threshold=0x01000000),
    Parameters(radix=255, offset=1, initial_range=1),
    Parameters(radix=255, offset=1, initial_range=1, threshold=255),
    Parameters(radix=255, offset=0, initial_range=1),
    Parameters(radix=10, offset=48, initial_range=1000, threshold=300, limit=20),
]


@pytest.mark.parametrize("parameters", REQUIRED)
def test_the_c_decoder_reads_what_the_encoder_writes(parameters, c_decoder):
    p, rng = parameters, random.Random(0)
    for data in (b"", bytes(300), b"\xff" * 300, rng.randbytes(1500), *(sample(rng, 300) for _ in range(8))):
        numbers = len(data), p.radix, p.offset, p.initial_range, p.threshold, p.bytes_at_start, p.limit
        code = encode(ByteMessage(data), p)
        result = subprocess.run([c_decoder, *map(str, numbers)], input=code, capture_output=True, check=True)
        assert result.stdout == data
    assert decode_bytes(code, len(data), p) == data


def every_decodable_message(p, length, digits):
    """Run a decoder on every string of `digits`, merging those that leave it in the same state."""

    def read(fractions):
        return {fraction * p.radix + digit for fraction in fractions for digit in digits}

    def walk(bits, fractions, span, counts):
        if not fractions or len(bits) == length or not span:
            return {bits} if fractions and len(bits) == length else set()
        while span < p.threshold:
            span, fractions = span * p.radix, read(fractions)
        split = span * counts[0] // sum(counts)
        found = set()
        for bit in 0, 1:
            after = [count + p.increment * (bit == index) for index, count in enumerate(counts)]
            after = [(count + 1) // 2 for count in after] if sum(after) > p.limit else after
            kept = {fraction - bit * split for fraction in fractions if (fraction >= split) == bit}
            found |= walk((*bits, bit), kept, span - split if bit else split, after)
        return found

    fractions = {0}
    for _ in range(p.bytes_at_start):
        fractions = read(fractions)
    return walk((), fractions, p.initial_range, [p.initial_count] * 2)


def small_parameters(rng):
    if rng.random() < 0.3:
        return Parameters(
            radix=rng.choice((255, 256)),
            offset=rng.choice((0, 1, 1, 2, 128)),
            initial_range=rng.choice((1, 2, 255, 256, 300)),
            threshold=rng.choice((1, 2, 3)),
            initial_bytes=rng.choice((0, 1)),
            limit=rng.choice((3, 255)),
        )
    return Parameters(
        radix=rng.randint(2, 7),
        offset=rng.choice((0, 1, 251, 252, 253, 254, 255)),
        initial_range=rng.randint(1, 30),
        threshold=rng.randint(1, 8),
        initial_bytes=rng.randint(0, 2),
        increment=rng.randint(0, 3),
        limit=rng.randint(2, 12),
    )


def assert_exact(p, length):
    digits = range(-p.offset, 256 - p.offset)
    decodable = every_decodable_message(p, length, digits)
    plainly = every_decodable_message(p, length, [digit for digit in digits if 0 <= digit < p.radix])
    for bits in itertools.product((0, 1), repeat=length):
        message = [(0, bit) for bit in bits]
        if bits not in decodable:
            with pytest.raises(UnencodableError):
                encode(message, p)
            continue
        code = encode(message, p)
        assert list(trace_decoder(code, [0] * length, p)) == list(trace_encoder(message, p)), (p, bits)
        if bits in plainly and not all(bits):  # only ones can come of a fraction beyond the range
            assert all(0 <= byte - p.offset < p.radix for byte in code), (p, bits)
    return len(decodable)


def test_a_message_is_encoded_exactly_when_some_code_decodes_to_it():
    rng = random.Random(0)
    counts = [assert_exact(small_parameters(rng), 5) for _ in range(40)]
    assert 32 in counts
    assert min(counts) < 16


def test_the_missing_digit_255_is_made_up_by_a_carry_and_byte_0():
    data = random.Random(0).randbytes(2000)
    assert 0 in encode(ByteMessage(data), Parameters(offset=1))
    assert 0 not in encode(ByteMessage(data), Parameters(radix=255, offset=1, initial_range=1))


def test_a_message_that_needs_the_missing_digit_is_refused():
    parameters = Parameters(offset=1, initial_range=1)
    assert round_trip(ByteMessage(b"\xfe"), parameters) is None
    with pytest.raises(UnencodableError, match=r"step 7 .* no digit above 254; use radix 255"):
        encode(ByteMessage(b"\xff"), parameters)


def test_a_split_of_zero_is_explained():
    parameters = Parameters(initial_range=1, threshold=2, initial_count=1, increment=1000, limit=5000)
    with pytest.raises(UnencodableError, match=r"step 1 .* no room"):
        encode([(0, 1), (0, 0)], parameters)


def test_too_few_initial_bytes_are_explained():
    with pytest.raises(UnencodableError, match="more initial bytes"):
        encode([(0, 1)], Parameters(initial_bytes=2))


def test_a_decoder_that_would_hang_says_so():
    with pytest.raises(CorruptDataError, match="would hang"):
        decode_bytes(b"\0", 1, Parameters(offset=1, initial_range=1, threshold=1, initial_bytes=1))


def test_a_message_may_be_an_iterator():
    assert round_trip(iter(ByteMessage(b"once")), Parameters()) is None


@pytest.mark.parametrize(
    "wrong", [{"radix": 1}, {"radix": 257}, {"offset": 256}, {"threshold": 0}, {"limit": 1}]
)
def test_impossible_parameters_are_refused(wrong):
    with pytest.raises(ParameterError, match=next(iter(wrong))):
        Parameters(**wrong)


@pytest.mark.parametrize("order", arith.ORDERS)
def test_arith_is_one_of_these_coders(order):
    data = b"she sells sea shells on the sea shore; " * 20
    parameters = Parameters(initial_range=0xFFFFFFFF, increment=16)
    assert decode_bytes(arith.encode(data, order)[1:], len(data), parameters, order) == data

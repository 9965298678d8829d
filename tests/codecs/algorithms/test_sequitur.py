import itertools
import random
from collections import Counter

from sqcodecs.algorithms import sequitur
from tools.fuzz_codecs import sample


def assert_sound(data):
    rules = sequitur.grammar(data)

    def expand(symbol):
        return bytes([symbol]) if isinstance(symbol, int) else b"".join(map(expand, rules[symbol]))

    assert expand("S") == data
    uses = Counter(symbol for body in rules.values() for symbol in body)
    assert all(uses[name] >= 2 and len(body) >= 2 for name, body in rules.items() if name != "S"), data
    first_seen = {}
    for name, body in rules.items():
        for index, digram in enumerate(itertools.pairwise(body)):
            assert first_seen.setdefault(digram, (name, index)) in ((name, index), (name, index - 1)), data


def test_the_textbook_grammar():
    assert sequitur.grammar(b"abcababc") == {"S": ["B", "A", "B"], "B": ["A", ord("c")], "A": [*b"ab"]}
    assert sequitur.format_grammar(b"abcababc") == "S → B A B\nB → A c\nA → a b"


def test_bytes_cannot_be_taken_for_rules_or_drive_the_terminal():
    assert sequitur.format_grammar(b"A \x1bA \x1b") == "S → A A\nA → 'A' \\x20 \\x1b"


def test_both_properties_hold_for_every_short_string():
    for alphabet, length in (b"ab", 12), (b"abc", 7):
        for letters in itertools.product(alphabet, repeat=length):
            assert_sound(bytes(letters))


def test_both_properties_hold_for_longer_data():
    rng = random.Random(0)
    for _ in range(60):
        assert_sound(sample(rng, 3000))
        assert_sound(b"".join(rng.choice((b"a", b"b", b"ab")) * rng.randint(1, 6) for _ in range(100)))


def test_a_repeat_costs_almost_nothing():
    noise = random.Random(0).randbytes(5000)
    assert len(sequitur.encode(noise * 40)) < len(sequitur.encode(noise)) + 100

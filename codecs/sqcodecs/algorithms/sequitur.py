"""Sequitur: describe the data by a grammar, and range-code the grammar.

A rule is spelled out where it is first used. Later it is named by its first byte, which the byte before
predicts, and then by a choice among the symbols that begin with that byte.
"""

from .. import native, varint
from ..errors import CorruptDataError
from ._bits import ENDS_EARLY, ENDS_LATE, TOO_LONG
from ._choices import Choices
from ._counts import Counts
from ._grammar import Rule, Symbol, infer
from ._range import RangeDecoder, RangeEncoder

__all__ = ["decode", "encode", "format_grammar", "grammar"]

LEVELS = range(10, 23)
_FIRST, _SECOND, _LATER, _IN_START = range(4)  # a symbol's place in its rule
_NEXT_PLACE = _SECOND, _LATER, _LATER, _IN_START

_native = native.load("sequitur")


def grammar(data: bytes) -> dict[str, list[int | str]]:
    """Each rule's symbols: bytes as integers, rules by name. S is the start; A, B, ... are in order of birth.

    >>> grammar(b"abab")
    {'S': ['A', 'A'], 'A': [97, 98]}
    """
    rules = [infer(data)]
    names = {rules[0]: "S"}
    for rule in rules:
        for symbol in rule:
            if isinstance(symbol, Rule) and symbol not in names:
                names[symbol] = ""
                rules.append(symbol)
    for number, rule in enumerate(sorted(rules[1:], key=lambda rule: rule.serial)):
        lap, letter = divmod(number, 25)
        names[rule] = "ABCDEFGHIJKLMNOPQRTUVWXYZ"[letter] + (str(lap) if lap else "")
    return {names[rule]: [names[s] if isinstance(s, Rule) else s for s in rule] for rule in rules}


def format_grammar(data: bytes) -> str:
    r"""The grammar as text, a rule a line. Capitals in the data are quoted; what does not print is \xNN.

    >>> print(format_grammar(b"abcababc"))
    S → B A B
    B → A c
    A → a b
    """

    def spell(symbol: int | str) -> str:
        if isinstance(symbol, str):
            return symbol
        if not 32 < symbol < 127:
            return f"\\x{symbol:02x}"
        return f"'{symbol:c}'" if chr(symbol).isupper() else chr(symbol)

    return "\n".join(" ".join([name, "→", *map(spell, body)]) for name, body in grammar(data).items())


def encode(data: bytes, level: int = 19) -> bytes:
    """Each 2**level bytes get a grammar of their own, which bounds the memory."""
    if level not in LEVELS:
        raise ValueError(f"the level of sequitur is log2 of its segment size, from 10 to 22, not {level}")
    parts = [bytes([level])]
    for start in range(0, len(data), 1 << level):
        code = (_native.pack if _native else _pack)(data[start : start + (1 << level)])
        parts += varint.pack(len(code)), code
    return b"".join(parts)


def decode(payload: bytes, size: int) -> bytes:
    if not payload or payload[0] not in LEVELS:
        raise CorruptDataError("the segment size is invalid")
    segment_size, offset = 1 << payload[0], 1
    segments = []
    for start in range(0, size, segment_size):
        (length,), offset = varint.unpack(payload, offset, 1)
        code = payload[offset : offset + length]
        segments.append((_native.unpack if _native else _unpack)(code, min(segment_size, size - start)))
        offset += length
    if offset != len(payload):
        raise CorruptDataError(ENDS_LATE if offset < len(payload) else ENDS_EARLY)
    return b"".join(segments)


def _pack(data: bytes) -> bytes:
    coder, opens, closes, first_bytes = RangeEncoder(), Counts(), Counts(), Counts()
    choices = [Choices() for _ in range(256)]
    known: dict[Symbol | None, tuple[int, int]] = dict.fromkeys(range(256), (0, 1))  # index and length
    open_rules = []
    node, place, done = infer(data).next, _IN_START, 0
    while done < len(data):
        opens.encode_bit(coder, place, node.symbol not in known)
        if isinstance(node.symbol, Rule) and node.symbol not in known:
            open_rules.append((node, place, done))
            node, place = node.symbol.next, _FIRST
            continue
        index, length = known[node.symbol]
        first_bytes.encode_byte(coder, data[done - 1] if done else 0, data[done])
        choices[data[done]].encode(coder, index)
        done += length
        while place in (_SECOND, _LATER):
            is_last = node.next.symbol is None
            closes.encode_bit(coder, place, is_last)
            if not is_last:
                break
            node, place, start = open_rules.pop()
            known[node.symbol] = choices[data[start]].add(), done - start
        node, place = node.next, _NEXT_PLACE[place]
    return coder.finish()


def _unpack(code: bytes, size: int) -> bytes:
    coder, opens, closes, first_bytes = RangeDecoder(code), Counts(), Counts(), Counts()
    choices = [Choices() for _ in range(256)]
    rules: dict[tuple[int, int], slice] = {}  # first byte and index -> where the rule was spelled out
    open_rules: list[tuple[int, int]] = []
    out, place = bytearray(), _IN_START
    while len(out) < size:
        if opens.decode_bit(coder, place):
            if len(open_rules) >= size:
                raise CorruptDataError(TOO_LONG)
            open_rules.append((place, len(out)))
            place = _FIRST
            continue
        byte = first_bytes.decode_byte(coder, out[-1] if out else 0)
        index = choices[byte].decode(coder)
        phrase = out[rules[byte, index]] if index else bytes([byte])
        if len(out) + len(phrase) > size:
            raise CorruptDataError(TOO_LONG)
        out += phrase
        while place in (_SECOND, _LATER) and closes.decode_bit(coder, place):
            place, start = open_rules.pop()
            rules[out[start], choices[out[start]].add()] = slice(start, len(out))
        place = _NEXT_PLACE[place]
    if open_rules:
        raise CorruptDataError(ENDS_EARLY)
    coder.finish()
    return bytes(out)

"""A decoder for `cm` that follows docs/format/cm.md, and shares nothing with the package but the parameter file."""

import struct
import zlib
from collections import defaultdict
from itertools import accumulate

MASK = 0xFFFFFFFF
RESUMED = 1 << 31
ODDS = list(accumulate(range(3071), lambda odds, _: odds * 4278222805 >> 32, initial=1 << 32))


def signed(n):
    return (n + RESUMED & MASK) - RESUMED


def hashed(n):
    return n * 0x9E3779B97F4A7C15 >> 32 & MASK


def comb(a, b):
    return hashed(b << 32 ^ b ^ a * 0x2F0B4C47 & MASK)


def key(i, value):
    mixed = (value + (i + 1) * 0x3D4D51CB) * 0x9E3779B1 & MASK
    mixed = (mixed ^ mixed >> 15) * 0x2C9277B5 & MASK
    return mixed ^ mixed >> 16


def low(k, high):
    return (k + 16 + high) * 0x2C9277B5 & MASK


def mag(n):
    top = n.bit_length() - 1
    return n if n < 4 else 2 * top + (n >> top - 1 & 1)


def bits(n, most):
    return min(max(max(n - 1, 0).bit_length(), 10), most)


def squash(n):
    return 65536 - squash(-n) if n < 0 else (1 << 48) // ((1 << 32) + ODDS[min(n, 3071)])


def pull(n, bit):
    i = n + 2048 >> 5
    return {0: 128, 127: -128}.get(i, 65536 * bit + 2048 - squash(32 * i - 2032) >> 12)


def is_word(c):
    return c > 127 or bytes([c]).isalnum()


def transitions():
    states, table = [(0, 0, 0)], {}
    for number, state in enumerate(states):
        for bit in 0, 1:
            same, other = state[bit], state[1 - bit]
            if other > 3:
                other = min(mag(other) // 2 + 2 - (other == 4), 6)
            if same < (44, 26, 14, 9, 7, 6, 0)[other]:
                same += 1
            elif other > 1:
                other -= 1
            after = (other, same, 1) if bit else (same, other, 0)
            if after not in states:
                states.append(after)
            table[number, bit] = states.index(after)
    return table


NEXT = transitions()


class Contexts:
    def __init__(self, model, stride=1, row=1):
        self.model, self.stride, self.row = model, stride, row
        self.seen, self.followers, self.openers, self.line = bytearray(), [0] * 256, [0] * 16, [0] * 256
        self.word = self.word1 = self.word2 = self.shape = self.depth = self.column = 0
        self.start = self.first = self.first1 = self.indent = self.indent1 = self.ending = 0

    def x(self, n):
        return self.seen[-n] if n <= len(self.seen) else 0

    def last(self, n):
        return int.from_bytes(self.seen[-n:], "big")

    def keys(self):
        values = (self.text, self.text, self.binary, self.numbers)[self.model](self.x, self.last)
        return [key(i, value) for i, value in enumerate(values)]

    def text(self, x, last):
        word, w, opener = self.word, self.word or x(1), self.openers[self.depth % 16]
        yield from (last(1), last(2), last(3), last(4), hashed(last(6)), comb(word or last(2), self.word1))
        yield from (word or comb(self.shape, opener & 255), comb(w, self.word2))
        if self.start:
            yield from (comb(w + self.start, self.first or self.first1), comb(w, opener))
        else:
            yield comb(self.indent << 16 ^ self.indent1 << 8 ^ self.ending, opener & 255)
            yield comb(self.indent - self.indent1, self.first1)
        yield comb(self.shape, x(1) if word else 256 + self.followers[x(1)])
        yield self.line[self.column % 256] << 8 | x(1)

    def binary(self, x, last):
        pos, s = len(self.seen), self.stride
        yield from (last(1), last(2), last(3), last(4), hashed(last(6)))
        yield comb(comb(last(4) & 0xF0C7FFF8, last(8) >> 32 & 0xF0F0F0F0), x(9) >> 4)
        yield from (last(3) & 0xFFFF00, comb(last(4) & 0xFF0000FF, x(5)), hashed(last(5) >> 16))
        yield self.followers[x(1)] << 8 | x(1)
        yield from (pos % s << 16 | x(s) << 8 | x(2 * s), last(4) & 0xFF00FF00 | pos & 3)

    def numbers(self, x, last):
        s, row = self.stride, self.row
        left = [x(n * s) for n in range(1, 9)]
        u, ul, ur, d = x(row), x(row + s), x(row - s) if row > s else 0, x(1) - x(s + 1)
        values = [mag(sum(left)) << 8 | mag(sum(left[:3])), last(1), last(2), left[0] + u - ul & 255]
        values += [(u + x(1) - x(row + 1) & 255) << 8 | mag(x(2)) // 2]
        values += [(left[0] + d & 255) << 8 | mag(sum(left)) // 2, left[0] << 8 | mag(left[1])]
        values += [u << 8 | mag(ul + ur + left[0]) // 2, last(3), last(4), hashed(last(8))]
        values += [(2 * left[0] - left[1] & 255) << 8 | d + 256 >> 6]
        return [value + len(self.seen) % s * 0x01000193 for value in values]

    def place(self):
        if self.model > 1:
            return len(self.seen) % self.stride & 7
        nested = self.openers[self.depth % 16] != 0
        return self.start and 1 + 3 * nested + (self.word and 1 + is_word(self.x(2)))

    def follow(self, c):
        if is_word(c):
            self.shape = self.shape if self.word else self.shape << 8 & MASK | ord("a")
            self.word = comb(self.word, bytes([c]).lower()[0]) | 1
        else:
            if self.word:
                self.first = self.first or self.word
                self.word2, self.word1, self.word = self.word1, self.word, 0
            if not c == self.shape & 255 == 32:
                self.shape = self.shape << 8 & MASK | c
            if c in b"([{":
                self.depth += 1
                self.openers[self.depth % 16] = self.word1 << 8 & MASK | c
            if c in b")]}":
                self.openers[self.depth % 16] = 0
                self.depth -= 1
        self.line[self.column % 256] = c
        self.column += 1
        if c == 10:
            self.indent1 = self.indent if self.start else self.indent1
            self.ending, self.first1 = self.x(1), self.first
            self.start = self.first = self.indent = self.column = 0
        elif not self.start and c in b" \t":
            self.indent += 1
        elif not self.start:
            self.start = c + 1
        self.followers[self.x(1)] = self.followers[self.x(1)] << 8 & 0xFFFF | c
        self.seen.append(c)


class Table:
    def __init__(self, size_bits):
        self.shift, self.buckets = 32 - size_bits, defaultdict(lambda: bytearray(16))

    def places(self, k):
        return self.buckets[k >> self.shift], self.buckets[k >> self.shift ^ 1]

    def find(self, k):
        return next((bucket for bucket in self.places(k) if bucket[0] == k & 255), None)

    def claim(self, k):
        bucket = self.find(k)
        if bucket is None:
            bucket = min(self.places(k), key=lambda each: each[1])
            bucket[:] = [k & 255] + [0] * 15
        return bucket

    def study(self, text, contexts, key_count):
        for c in text:
            for k in contexts.keys()[:key_count]:
                for nibble_key, nibble in (k, c >> 4), (low(k, c >> 4), c & 15):
                    bucket = self.claim(nibble_key)
                    for shift in 3, 2, 1, 0:
                        node = (16 + nibble) >> shift + 1
                        bucket[node] = NEXT[bucket[node], nibble >> shift & 1]
            contexts.follow(c)


class Text:
    def __init__(self, content, size, most_bits):
        self.content, self.size, self.shift = bytearray(content), size, 32 - bits(size, most_bits)
        self.index = {slot: at for at in range(1, len(content)) for slot in self.slots(self.before(at))}

    def before(self, at):
        return bytes(self.content[max(at - 48, 0) : at]).rjust(48, b"\0")

    def slots(self, before):
        q, p = struct.unpack("<2Q", before[-16:])
        return ("long", hashed(p + hashed(q)) >> self.shift), ("short", hashed(p >> 24) >> self.shift)

    def agreement(self, at, before):
        return next((n for n in range(48) if self.before(at)[~n] != before[~n]), 48)


class Match:
    def __init__(self, text=None, at=0, length=0, merit=0, misses=0):
        self.text, self.at, self.length, self.merit, self.misses = text, at, length, merit, misses

    def expected(self):
        return 256 + self.text.content[self.at] if self.text else 0

    def policy_id(self):
        recent = (self.misses & 0xFFFF).bit_count()
        return 16 * (2 + (recent > 2) if recent else self.misses >> 31) + min(mag(self.length), 15)


class Matches:
    def __init__(self, dictionary, bases, size):
        joined = b"".join(bases)
        self.own, self.known = Text(joined, len(joined) + size, 21), Text(dictionary, len(dictionary), 20)
        self.best, self.patience = [Match(), Match()], 0
        if bases and bases[-1]:
            self.best[0] = Match(self.own, len(joined) - len(bases[-1]), 0, 16, RESUMED)

    def rank(self):
        self.best.sort(key=lambda match: -match.merit)

    def offer(self, new):
        if new.merit > self.best[1].merit and all((new.text, new.at) != (m.text, m.at) for m in self.best):
            self.best[1] = new
            self.rank()

    def seek(self):
        here = len(self.own.content)
        before = self.own.before(here)
        if self.patience and self.best[0].length < 16:
            text, start = self.anchor
            near = range(start, min(start + 256, len(text.content)))
            at = max(near, key=lambda each: text.agreement(each, before))
            if (n := text.agreement(at, before)) >= (1 if before[-1] in b"\n\0" else 3):
                self.offer(Match(text, at, n, n + 8, RESUMED))
        self.patience = max(self.patience - 1, 0)
        for text in self.own, self.known:
            for at in map(text.index.get, text.slots(before)):
                if at and (n := text.agreement(at, before)) >= 4:
                    self.offer(Match(text, at, n, n))
        self.own.index.update(dict.fromkeys(self.own.slots(before), here))

    def advance(self, c):
        self.own.content.append(c)
        for number, match in enumerate(self.best):
            if not match.text:
                continue
            match.misses = match.misses << 1 & MASK | match.misses & RESUMED
            if match.expected() == 256 + c:
                match.length, match.merit = match.length + 1, match.merit + 1
            else:
                if number == 0 and match.length >= 24:
                    self.anchor, self.patience = (match.text, match.at), 256
                match.misses, match.length, match.merit = match.misses | 1, 0, min(match.merit // 2, 16)
            match.at += 1
            if match.at == match.text.size:
                self.best[number] = Match()
        self.rank()


class Decoder:
    def __init__(self, parameter_file, payload, size, dictionary=b"", bases=()):
        self.input = iter(payload + bytes(3))
        steps, self.model = divmod(self.number(), 4)
        shape = [self.number() for _ in range(self.model - 1)]
        self.fraction, self.range = int.from_bytes(bytes(next(self.input) for _ in range(4))), MASK
        count = 768 * 24 + 24 * 256 + 736
        stored = iter(
            struct.unpack_from(f"<{count}h", zlib.decompress(parameter_file), 2 * count * self.model)
        )
        self.weights = [[next(stored) * 4096 for _ in range(24)] for _ in range(768)]
        self.maps = [[next(stored) for _ in range(256)] for _ in range(24)]
        self.terms = [term * 4096 for term in stored] + [0] * 8192
        studied = b"".join(bases)[-(256 << steps - 1) :] if steps else b""
        self.own, self.primed = (
            Table(bits(16 * (size + len(studied)), 22)),
            Table(bits(8 * len(dictionary), 21)),
        )
        self.own.study(studied, Contexts(self.model, *shape), 12)
        self.primed.study(dictionary, Contexts(0), 8)
        self.contexts, self.matches = Contexts(self.model, *shape), Matches(dictionary, bases, size)
        self.size, self.order0, self.breaks, self.mixed, self.surprise = size, [0] * 256, 0, 0, 0

    def number(self):
        byte = next(self.input)
        return byte if byte < 128 else byte - 128 + 128 * self.number()

    def bit(self, p):
        split = self.range * (65536 - p) >> 16
        bit = int(self.fraction >= split)
        self.fraction, self.range = self.fraction - bit * split, self.range - split if bit else split
        while self.range < 1 << 24:
            self.fraction, self.range = self.fraction << 8 | next(self.input), self.range << 8
        return bit, 65536 * bit - p

    def decode(self):
        for _ in range(self.size):
            best = self.matches.best[0]
            in_run = best.length >= 64
            c = best.expected() & 255 if in_run and self.run_goes_on() else self.mixed_byte(in_run)
            self.matches.advance(c)
            self.contexts.follow(c)
        assert next(self.input, None) is None
        return bytes(self.contexts.seen)

    def run_goes_on(self):
        (best, rival), contexts = self.matches.best, self.contexts
        e, last = best.expected() & 255, contexts.x(1)
        chosen = [min(mag(len(contexts.seen) // (self.breaks + 1) // 16), 31), 32 + mag(best.length), 96 + e]
        chosen += [352 + last, 608 + rival.policy_id() + 64 * (rival.expected() == 256 + e)]
        chosen += [736 + (hashed(last << 8 | e) >> 20), 4832 + (hashed(contexts.last(4)) >> 20)]
        bit, error = self.bit(squash(signed(sum(self.terms[i] for i in chosen)) >> 12))
        for number, i in enumerate(chosen):
            self.terms[i] += error * (2 if number < 5 else 16)
        self.breaks += 1 - bit
        return bit

    def mixed_byte(self, refuted):
        self.matches.seek()
        expected = [match.expected() for match in self.matches.best]
        policy_id0, policy_id1 = (match.policy_id() for match in self.matches.best)
        keys = [*self.contexts.keys(), key(12, expected[0] << 16 | expected[1] << 1 | refuted)]
        rate = (130 + 2048000 // (4096 + self.mixed // 2)) * 64 // (64 + (self.surprise >> 20) ** 2 // 16)
        strength = 1 if refuted else 2 + (policy_id0 & 15) + 16 * (policy_id0 >= 32)
        self.mixed += 1
        partial = 1
        for shift in range(7, -1, -1):
            if shift in (7, 3):
                keys, node = keys if shift == 7 else [low(k, partial & 15) for k in keys], 1
                own = [self.own.claim(k) for k in keys]
                primed = [self.primed.find(k) or bytes(16) for k in keys[:8] if self.model == 0]
            v0, v1 = ((e >> shift + 1 == partial) * (1 + (e >> shift & 1)) for e in expected)
            states = [bucket[node] for bucket in own]
            states += [v0 and 64 * v0 + (56 + shift if refuted else policy_id0), v1 and 64 * v1 + policy_id1]
            states += [self.order0[partial], *(bucket[node] for bucket in primed)]
            rows = [partial, 256 + self.contexts.x(1), 704 + 8 * self.contexts.place() + shift]
            rows += [512 + 3 * strength * (v0 != 0) + (v1 != 0) + (v1 not in (0, v0))]
            rows += [
                640 + 8 * sum(map(bool, states[:6])) + (sum(map(bool, states[16:22])) if primed else shift)
            ]
            bit = self.mixed_bit(states, [self.weights[row] for row in rows], rate)
            for bucket, state in zip(own, states, strict=False):
                bucket[node] = NEXT[state, bit]
            self.order0[partial] = NEXT[states[15], bit]
            partial, node = 2 * partial + bit, 2 * node + bit
        return partial & 255

    def mixed_bit(self, states, rows, rate):
        inputs = [self.maps[i][state] >> 4 for i, state in enumerate(states)]
        total = sum((signed(sum(column)) >> 8) * each for each, *column in zip(inputs, *rows, strict=False))
        bit, error = self.bit(squash(signed(total) >> 14))
        self.surprise += abs(error) - (self.surprise >> 12)
        for i, each in enumerate(inputs if abs(error) > 128 else ()):
            for row in rows:
                row[i] += each * (error * rate >> 8) + 1024 >> 11
            self.maps[i][states[i]] += (error + 256 >> 9) + pull(each, bit)
        return bit

"""Finds stored records that may equal or resemble a new chunk. Only hints: callers check what they get."""

import threading

from sqcodecs.choose.similarity import FEATURE_SIZE

from ..index.tables import Index

HASH_PREFIX = 4
_ID_SIZE = 6
_NEWEST = 6  # holders of one feature that count
_CROWDED = 1 << 20  # with more features than this, one match alone is often chance


class _Lookup:
    """A multimap in 8 bytes or fewer for each entry: a key's first two bytes pick a bucket, which is searched."""

    def __init__(self, key_size: int) -> None:
        self.count = 0
        self._entry_size = key_size - 2 + _ID_SIZE
        self._buckets: dict[bytes, bytearray] = {}

    def add(self, key: bytes, packed_id: bytes) -> None:
        self.count += 1
        try:
            self._buckets[key[:2]] += key[2:] + packed_id
        except KeyError:
            self._buckets[key[:2]] = bytearray(key[2:] + packed_id)

    def find(self, key: bytes, most: int) -> list[int]:
        """The newest first."""
        bucket = self._buckets.get(key[:2])
        found: list[int] = []
        if bucket:
            rest, size = key[2:], self._entry_size
            at = bucket.rfind(rest)
            while at >= 0 and len(found) < most:
                if at % size == 0:
                    found.append(int.from_bytes(bucket[at + len(rest) : at + size], "little"))
                at = bucket.rfind(rest, 0, at + len(rest) - 1)
        return found


class Hints:
    """The index keeps hints in the order of their records; this is their inverse, built when first needed."""

    def __init__(self, index: Index) -> None:
        self._index = index
        self._mutex = threading.Lock()
        self._indexed_below = 0
        self._late: list[int] = []  # added out of order
        self._hashes = _Lookup(HASH_PREFIX)
        self._features = _Lookup(FEATURE_SIZE)
        self._rebuild_at = 1 << 18

    def note(self, record_id: int) -> None:
        """Of a new row, under the store's lock. Lookups see it after the next `refresh`."""
        if record_id < self._indexed_below:
            self._late.append(record_id)

    def refresh(self) -> None:
        """Call without the store's lock."""
        with self._mutex:
            if self._hashes.count > self._rebuild_at:  # sheds the entries of records that are gone
                self._hashes, self._features, self._indexed_below = (
                    _Lookup(HASH_PREFIX),
                    _Lookup(FEATURE_SIZE),
                    0,
                )
            rebuilding = self._indexed_below == 0
            while rows := self._index.lock.run(self._take_rows):
                for record_id, hint in rows:
                    packed_id = record_id.to_bytes(_ID_SIZE, "little")
                    if len(hint) >= HASH_PREFIX:
                        self._hashes.add(hint[:HASH_PREFIX], packed_id)
                    for at in range(HASH_PREFIX, len(hint) - FEATURE_SIZE + 1, FEATURE_SIZE):
                        self._features.add(hint[at : at + FEATURE_SIZE], packed_id)
            if rebuilding:
                self._rebuild_at = max(1 << 18, 4 * self._hashes.count)

    def _take_rows(self) -> list[tuple[int, bytes]]:
        hints = self._index.hints
        hints.prefetch(self._late)
        rows, late = hints.page(self._indexed_below), [(each, hints.get(each) or b"") for each in self._late]
        self._indexed_below, self._late = rows[-1][0] + 1 if rows else self._indexed_below, []
        return rows + late

    def equals(self, digest: bytes) -> list[int]:
        return self._hashes.find(digest[:HASH_PREFIX], _NEWEST * 4)

    def similar(self, signature: bytes, share: float = 0) -> list[tuple[int, int]]:
        """Those that have at least that share of the features, each with a bit set for every one that it has.

        The likeliest come first, and of equals the newest.
        """
        if not self._features.count:
            return []
        held: dict[int, int] = {}
        for at in range(0, len(signature), FEATURE_SIZE):
            for record_id in self._features.find(signature[at : at + FEATURE_SIZE], _NEWEST):
                held[record_id] = held.get(record_id, 0) | 1 << at
        least = max(2 if self._features.count > _CROWDED else 1, share * len(signature) / FEATURE_SIZE)
        ranked = sorted(
            [(bits.bit_count(), record_id, bits) for record_id, bits in held.items()], reverse=True
        )
        return [(record_id, bits) for count, record_id, bits in ranked if count >= least]

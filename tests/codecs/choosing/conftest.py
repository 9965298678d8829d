import math
import random
import struct

import pytest


class Content:
    """Seeded data of several kinds."""

    def __init__(self):
        self.random = random.Random(7)
        letters = "etaoinshrdlucmfwypvbgk"
        self._words = [
            "".join(self.random.choices(letters, k=self.random.randint(2, 9))) for _ in range(3000)
        ]

    def noise(self, size):
        return self.random.randbytes(size)

    def text(self, size):
        return " ".join(self.random.choices(self._words, k=size // 3 + 1)).encode()[:size]

    def edited(self, data, edits=3):
        for _ in range(edits):
            at = self.random.randrange(len(data))
            data = data[:at] + self.text(20) + data[at + 5 :]
        return data

    def wave(self, count):
        values = (9000 * math.sin(at / 40) + self.random.gauss(0, 30) for at in range(count))
        return struct.pack(f"<{count}h", *map(int, values))

    def table(self, rows):
        """Columns that each hold one of a few readings."""
        columns = [[f"{self.random.random():.4f}" for _ in range(5)] for _ in range(8)]
        return "".join(",".join(map(self.random.choice, columns)) + "\n" for _ in range(rows)).encode()

    def records(self, count):
        """Small files drawn from one vocabulary of keys, no two of them much alike."""
        keys = self._words[:600]
        return [
            "".join(
                f'"{key}_{key[::-1]}": {self.random.randrange(99)},' for key in self.random.sample(keys, 40)
            ).encode()
            for _ in range(count)
        ]


@pytest.fixture
def content():
    return Content()

"""Trains the parameters that `cm` starts each block with.

    python tools/train_cm.py OUTPUT FOLDER...

The parameters in the package are part of the format, so a new set needs a new codec id. Train on folders that
no benchmark uses. Files whose last two path components agree serve as each other's bases.
"""

import argparse
import itertools
import mmap
import os
import random
import zlib
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy
from numpy.typing import NDArray

from sqcodecs import filters, native
from sqcodecs.algorithms._cm_settings import NUMBERS, PRIMED_TEXT, TEXT, Settings, candidates
from sqcodecs.context import Context

# The layout of `parameters` in native/cm_mixer.h.
INPUTS, WEIGHT_ROWS, TRAINED_RUN_TERMS = 24, 768, 736
WEIGHTS, MAP_ENTRIES = WEIGHT_ROWS * INPUTS, INPUTS * 256

BLOCK_SIZE = 24 << 10
DICTIONARY_PIECE = 2048


class Block(NamedTuple):
    data: bytes
    bases: tuple[bytes, ...]
    settings: Settings
    primer: mmap.mmap | None


class Trainer:
    """Codes blocks from the present parameters, and moves those part of the way to what each block learnt."""

    def __init__(self) -> None:
        module = native.load("cm")
        if module is None:
            raise SystemExit("train_cm: the C module of cm is not built")
        self.module = module
        self.workspace = mmap.mmap(-1, module.sizes()[1])

    def prime(self, content: bytes) -> mmap.mmap:
        primer = mmap.mmap(-1, self.module.sizes()[0])
        self.module.prime(content, primer, self.module.best_set())
        return primer

    def learn(self, block: Block, stored: bytes) -> NDArray[numpy.float64]:
        bases, last = b"".join(block.bases), len(block.bases[-1]) if block.bases else 0
        arguments = (block.data, len(block.data), block.settings, bases, last, stored, block.primer)
        self.module.code(False, *arguments, self.workspace, self.module.best_set())
        maps_start, terms_start = 4 * WEIGHTS, 4 * WEIGHTS + 2 * MAP_ENTRIES
        learnt = self.workspace[: terms_start + 4 * TRAINED_RUN_TERMS]
        return numpy.concatenate(
            (
                numpy.frombuffer(learnt[:maps_start], "i4") / 4096,
                numpy.frombuffer(learnt[maps_start:terms_start], "i2"),
                numpy.frombuffer(learnt[terms_start:], "i4") / 4096,
            )
        )

    def train(self, blocks: list[Block], budget: int) -> bytes:
        """Steps are scaled as in AdaGrad, so that what is seldom used is learnt too."""
        counts = (WEIGHTS, MAP_ENTRIES, TRAINED_RUN_TERMS)
        parameters = numpy.repeat((40.0, 0.0, 200.0), counts)
        rates = numpy.repeat((20.0, 5000.0, 30.0), counts)
        squares = numpy.repeat((15.0, 500.0, 10.0), counts) ** 2
        done = 0
        for block in itertools.cycle(blocks):
            if done > budget:
                break
            start = parameters.round()
            change = self.learn(block, _stored(start)) - start
            squares += change**2
            parameters += rates * min(1.0, 2.05 - 2 * done / budget) * change / numpy.sqrt(squares)
            parameters = parameters.clip(-30000, 30000)
            done += len(block.data)
        return _stored(parameters.round())


def _stored(parameters: NDArray[numpy.float64]) -> bytes:
    return parameters.astype("i4").astype("<u2").tobytes()


def _read(path: str) -> bytes:
    with open(path, "rb") as file:
        return file.read(1 << 20)


def _paths(folder: str) -> list[str]:
    paths = (os.path.join(parent, name) for parent, _, names in os.walk(folder) for name in names)
    return sorted(path for path in paths if os.path.isfile(path) and not path.endswith((".pyc", ".gz")))


def _blocks(folder: str, trainer: Trainer, count: int) -> Iterator[Block]:
    chance = random.Random(1)
    namesakes = defaultdict(list)
    for path in _paths(folder):
        namesakes[tuple(path.split(os.sep)[-2:])].append(path)
    groups = list(namesakes.values())
    chance.shuffle(groups)
    for_dictionary, for_blocks = groups[::2], groups[1::2]
    contents = (_read(chance.choice(group)) for group in chance.choices(for_dictionary, k=512))
    primer = trainer.prime(b"".join(content[len(content) // 3 :][:DICTIONARY_PIECE] for content in contents))
    for group in chance.choices(for_blocks, k=count):
        data, *others = dict.fromkeys(
            map(_read, chance.sample(group, min(len(group), chance.choice((1, 2, 3, 3)))))
        )
        bases = tuple(others)
        suggested = filters.suggest(data)[:1]
        for each in suggested:
            data, bases = each.apply(data), tuple(map(each.apply, bases))
        start = 0 if bases or len(data) < BLOCK_SIZE else chance.randrange(len(data) - BLOCK_SIZE + 1)
        data = data[start : start + BLOCK_SIZE]
        if len(zlib.compress(data, 1)) < 0.9 * len(data):
            choices = candidates(data, 2, Context(None, bases), trainer.module)
            is_numeric = any(not each.converts_branches for each in suggested)
            yield Block(data, bases, choices[min(len(choices) - 1, 1 + is_numeric)], primer)


def _for_model(blocks: list[Block], model: int) -> list[Block]:
    if model <= TEXT:
        text = (block for block in blocks if block.settings.model == TEXT)
        return [
            Block(each.data, each.bases, each.settings._replace(model=model), None if model else each.primer)
            for each in text
        ]
    return [block._replace(primer=None) for block in blocks if block.settings.model == model]


def main() -> None:
    parser = argparse.ArgumentParser(description="Train the starting parameters of cm.")
    parser.add_argument("output")
    parser.add_argument("folders", nargs="+")
    parser.add_argument("--megabytes", type=float, default=16, help="to code for each model")
    arguments = parser.parse_args()
    trainer = Trainer()
    blocks = [block for folder in arguments.folders for block in _blocks(folder, trainer, 300)]
    random.Random(2).shuffle(blocks)
    budget = int(arguments.megabytes * 1e6)
    models = [trainer.train(_for_model(blocks, model), budget) for model in range(PRIMED_TEXT, NUMBERS + 1)]
    with open(arguments.output, "wb") as file:
        file.write(zlib.compress(b"".join(models), 9))


if __name__ == "__main__":
    main()

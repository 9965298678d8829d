import random
from types import SimpleNamespace

from sqcodecs.algorithms._choices import Choices


def decisions_by_the_format_page(weights, index):
    low = 0
    for power in reversed(range(len(weights).bit_length())):
        step = 1 << power
        if low + step < len(weights):
            yield index >= low + step, sum(weights[low : low + step]), sum(weights[low : low + 2 * step])
            low += step * (index >= low + step)


def test_the_tree_gives_the_plain_sums_of_the_weights():
    rng, choices, weights, coded = random.Random(0), Choices(), [1], []
    coder = SimpleNamespace(encode=lambda *decision: coded.append(decision))
    for _ in range(1000):
        if rng.random() < 0.1:
            assert choices.add() == len(weights)
            weights.append(1)
        index = rng.randrange(len(weights))
        coded.clear()
        choices.encode(coder, index)
        assert coded == list(decisions_by_the_format_page(weights, index))
        weights[index] += 1

"""What the experiments of one run share: settings, scratch space, and the stores and images made so far."""

import itertools
import json
import re
import statistics
import sys
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import TypeVar

from tools import corpora
from tools.bench import inputs
from tools.bench.packers import PEERS, REPEATED, Packed, pack
from tools.bench.process import BenchError

Sample = TypeVar("Sample")


@dataclass
class Workbench:
    corpora_dir: Path
    work: Path
    scratch: Path
    corpus: str
    runs: int
    scale: float
    limits: bool
    cache_peers: bool
    packs: dict[Path, dict[str, Packed]] = field(default_factory=dict)
    _numbers: "itertools.count[int]" = field(default_factory=itertools.count)

    @property
    def tree(self) -> Path:
        return corpora.ensure(self.corpus, self.corpora_dir)

    @property
    def inputs_dir(self) -> Path:
        return self.work / "inputs"

    def scaled(self, amount: float) -> int:
        return max(1, round(amount * self.scale))

    def big_log(self) -> Path:
        return inputs.big_log(self.inputs_dir, self.scaled(1e9))

    def fresh_path(self) -> Path:
        """An unused name. Trees stay until the run ends: ext4 creates files slowly after a mass deletion."""
        return self.scratch / str(next(self._numbers))

    def alternate(
        self,
        contenders: Mapping[str, Callable[[], Sample]],
        limits: Mapping[str, Callable[[], Sample]] | None = None,
        runs: int | None = None,
    ) -> dict[str, list[Sample]]:
        """Run each in turn, forwards and then backwards, so that drift and a forerunner's traces hit all alike.

        `limits` only give perspective: they run once, and one that cannot run here is left out, with a warning.
        """
        entrants = {**contenders, **(limits if limits and self.limits else {})}
        samples: dict[str, list[Sample]] = {name: [] for name in entrants}
        for round_number in range(runs or self.runs):
            order = list(contenders if round_number else samples)
            for name in reversed(order) if round_number % 2 else order:
                try:
                    samples[name].append(entrants[name]())
                except (BenchError, OSError) as error:
                    if name in contenders:
                        raise
                    print(f"left out {name}: {error}", file=sys.stderr)
                    del samples[name]
        return samples

    def packed(self, tree: Path, *packers: str, runs: int | None = None) -> dict[str, Packed]:
        """Measure the packers that have not packed this tree yet, and return the figures of all that have."""
        known = self.packs.setdefault(tree, {})
        missing = [packer for packer in packers if packer not in known]
        samples: dict[str, list[Packed]] = {packer: [] for packer in missing}
        for round_number in range(runs or self.runs):
            for packer in missing:
                if round_number == 0 or packer in REPEATED:
                    samples[packer].append(self._pack(tree, packer))
        for packer, results in samples.items():
            known[packer] = replace(results[-1], seconds=statistics.median(run.seconds for run in results))
        return known

    def image(self, tree: Path, packer: str) -> Path:
        """The store or image of a tree. It is shared: copy it before changing it."""
        self.packed(tree, packer, runs=1)
        return self._output(tree, packer)

    def _is_cached(self, packer: str) -> bool:
        return self.cache_peers and packer in PEERS and packer not in REPEATED

    def _output(self, tree: Path, packer: str) -> Path:
        folder = self.work / "peers" if self._is_cached(packer) else self.scratch
        folder.mkdir(exist_ok=True)
        return folder / re.sub(r"\W+", "-", f"{tree.name} {packer}")

    def _pack(self, tree: Path, packer: str) -> Packed:
        output = self._output(tree, packer)
        if not self._is_cached(packer):
            return pack(packer, tree, output)
        figures = output.with_suffix(".json")
        if not (figures.exists() and output.exists()):
            figures.write_text(json.dumps(asdict(pack(packer, tree, output))))
        return Packed(**json.loads(figures.read_text()))


def medians(samples: Mapping[str, list[Sample]], figure: Callable[[Sample], float]) -> dict[str, float]:
    return {name: statistics.median(map(figure, runs)) for name, runs in samples.items()}

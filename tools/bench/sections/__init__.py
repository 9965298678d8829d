"""The experiments, by section and name, in the order in which they run."""

from collections.abc import Callable, Iterator, Mapping

from tools.bench.rows import Row
from tools.bench.sections import (
    cluster,
    containers,
    context,
    copies,
    everyday,
    history,
    limits,
    reads,
    remote_copies,
    safety,
    scale,
    size,
    syncs,
    writes,
)
from tools.bench.workbench import Workbench

Experiment = Callable[[Workbench], Iterator[Row]]

SECTIONS: dict[str, Mapping[str, Experiment]] = {
    "size": size.EXPERIMENTS,
    "context": context.EXPERIMENTS,
    "containers": containers.EXPERIMENTS,
    "reads": reads.EXPERIMENTS,
    "writes": writes.EXPERIMENTS,
    "syncs": syncs.EXPERIMENTS,
    "scale": scale.EXPERIMENTS,
    "history": history.EXPERIMENTS,
    "safety": safety.EXPERIMENTS,
    "cluster": cluster.EXPERIMENTS,
    "copies": copies.EXPERIMENTS | remote_copies.EXPERIMENTS,
    "limits": limits.EXPERIMENTS,
    "everyday": everyday.EXPERIMENTS,
}

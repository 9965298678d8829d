"""The file into which every run merges its results."""

import json
from dataclasses import asdict
from pathlib import Path

from tools.bench.packers import Packed
from tools.bench.rows import Row


class Results:
    """The latest rows of each experiment, and the latest figures of each packer on each corpus."""

    def __init__(self, path: Path) -> None:
        self._path = path
        saved = json.loads(path.read_text()) if path.exists() else {}
        self.rows: dict[str, list[Row]] = {
            key: [Row(**row) for row in rows] for key, rows in saved.get("rows", {}).items()
        }
        self.packs: dict[str, dict[str, Packed]] = {
            corpus: {packer: Packed(**figures) for packer, figures in packs.items()}
            for corpus, packs in saved.get("packs", {}).items()
        }
        self.input_sizes: dict[str, int] = saved.get("input_sizes", {})
        self.conditions: dict[str, str] = saved.get("conditions", {})
        self.machine: str = saved.get("machine", "")

    def save(self) -> None:
        document = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        unfinished = self._path.with_suffix(".unfinished")
        unfinished.write_text(json.dumps(document, default=asdict, indent=1))
        unfinished.replace(self._path)

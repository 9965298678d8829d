"""What survives damage, found by comparing bytes with the undamaged store. It asks neither check nor repair."""

import re
from pathlib import Path
from typing import NamedTuple

from squashfs_py.host.backend import pack_name
from squashfs_py.store.format.header import COMMIT, DATA, IMAGE
from squashfs_py.store.format.packs import JOURNAL
from squashfs_py.store.format.policy_ids import PATCH
from squashfs_py.store.store import Store
from squashfs_py.store.tree import Tree
from tools.damage_stores import Specimen


class Span(NamedTuple):
    file: str
    start: int
    stop: int


class Survivors(NamedTuple):
    names: bool  # whether one whole copy of the tree is left, in index.db or in the packs
    chunks: dict[bytes, dict[int, bool]]  # by path and offset
    in_snapshots: dict[str, set[bytes]]  # the paths whose records all survive
    under_patches: set[bytes]  # the names in lost+found for the chunks whose patches do not survive
    note: bool  # whether `lock` still says which commit was the last to be synced


def read_files(store: Path) -> dict[str, bytes]:
    paths = [store / "index.db", store / "lock", *(store / "packs").iterdir()]
    return {str(path.relative_to(store)): path.read_bytes() for path in paths if path.exists()}


class Oracle:
    def __init__(self, specimen: Specimen) -> None:
        self.pristine = read_files(specimen.path)
        self.chunks: dict[bytes, dict[int, int]] = {}  # path: offset: record
        self.in_snapshots: dict[str, dict[bytes, dict[int, int]]] = {}  # the same for each
        self.sizes: dict[int, int] = {}
        self._patched: dict[bytes, int] = {}  # records, by the name that their chunk would get in lost+found
        self._spans: dict[int, Span] = {}
        self._leans_on: dict[int, tuple[int, tuple[int, ...]]] = {}
        self._history: list[Span] = []  # the image, and the commits since
        self._recent: list[Span] = []  # what index.db does not hold
        with Store(str(specimen.path)) as store:
            for name in specimen.files:
                _, number, inode = store.tree.resolve(name)
                self.chunks[name] = _records_of(store.tree, name)
                self._patched |= {
                    b"lost+found/inode-%d.chunk-%06d" % (number, position): record_id
                    for position, record_id in store.tree.chunks(number, inode)
                    if store.records.header(record_id).codec == PATCH
                }
            for snapshot, files in specimen.snapshots.items():
                tree = store.at(store.snapshots.get(snapshot)).tree
                self.in_snapshots[snapshot] = {name: _records_of(tree, name) for name in files}
            for record_id, record in store.index.records.items():
                header = store.records.header(record_id)
                self._spans[record_id] = _span(record.pack, record.offset, record.length)
                self._leans_on[record_id] = header.dictionary, header.bases
                self.sizes[record_id] = record.size
            self._next_record = store.state.next_record
            self._find_history(store)

    @property
    def features(self) -> list[str]:
        has = {
            "a dictionary": any(dictionary for dictionary, _ in self._leans_on.values()),
            "bases": any(bases for _, bases in self._leans_on.values()),
            "patches": bool(self._patched),
            "snapshots": bool(self.in_snapshots),
            "commits that index.db does not hold": bool(self._recent),
        }
        return list(filter(has.__getitem__, has))

    def is_uncommitted(self, name: bytes) -> bool:
        """Whether it names, in lost+found, a record that came after the last commit."""
        found = re.fullmatch(rb"lost\+found/record-(\d+)", name)
        return found is not None and int(found[1]) >= self._next_record

    def survivors(self, store: Path) -> Survivors:
        now = read_files(store)

        def same(span: Span) -> bool:
            return (
                now.get(span.file, b"")[span.start : span.stop]
                == self.pristine[span.file][span.start : span.stop]
            )

        def survives(record_id: int) -> bool:
            dictionary, bases = self._leans_on[record_id]
            has_dictionary = (
                not dictionary or same(self._spans[dictionary]) or same(self._spans[dictionary + 1])
            )
            return same(self._spans[record_id]) and has_dictionary and all(map(survives, bases))

        has_index = now.get("index.db") == self.pristine["index.db"]
        has_note = bool(self.pristine["lock"]) and now.get("lock") == self.pristine["lock"]
        needed = self._recent if has_index else self._history + self._recent
        if not has_note and (self._recent or not has_index):
            needed = needed + self._last_drafts
        return Survivors(
            all(map(same, needed)),
            {
                name: {offset: survives(record_id) for offset, record_id in chunks.items()}
                for name, chunks in self.chunks.items()
            },
            {
                snapshot: {name for name, ids in files.items() if all(map(survives, ids.values()))}
                for snapshot, files in self.in_snapshots.items()
            },
            {name for name, record_id in self._patched.items() if not survives(record_id)},
            has_note,
        )

    def _find_history(self, store: Store) -> None:
        """The last commit stands or falls with the drafts that shared its sync, unless index.db or `lock` vouches."""
        self._last_drafts: list[Span] = []
        for number in store.packs.numbers():
            if number < store.state.image_pack or store.packs[number].lane != JOURNAL:
                continue
            drafts = []
            for _, offset, length, header in store.packs[number].scan():
                span = _span(number, offset, length)
                if header.kind == DATA:
                    drafts.append(span)
                    continue
                self._history.append(span)
                if header.id > store.index.saved_state.sequence:
                    self._recent.append(span)
                if header.kind in (COMMIT, IMAGE):
                    self._last_drafts, drafts = drafts, []


def _records_of(tree: Tree, name: bytes) -> dict[int, int]:
    _, number, inode = tree.resolve(name)
    return {position << inode.chunk_shift: record_id for position, record_id in tree.chunks(number, inode)}


def _span(pack: int, offset: int, length: int) -> Span:
    return Span(f"packs/{pack_name(pack)}", offset, offset + length)

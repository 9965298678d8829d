"""A remote store as the place that a copy goes to."""

import time
import zlib
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace

from ...crypto.keyring import Keyring
from ...crypto.password import Password
from ...errors import DamagedError, StoreError
from ...host.backend import Backend
from ...host.disk import Disk
from ...host.objects import InMemory
from ...host.parity.files import read_healed
from ...host.parity.shape import MAX_SIZE, Shape
from ...host.parity.sidecar import Sidecar
from ...host.remote.files import is_unfinished
from ...host.urls import is_url
from ...index.database import MANIFEST as INDEX_MANIFEST
from ...index.database import sealed_run
from ...index.protected import INDEX
from ...store.media import MANIFEST
from ...store.remote.bundling import Bundler, sidecar_for
from ...store.remote.contents import BUNDLE, CONTENTS, PACK, Contents, Part
from ...store.remote.lease import Lease
from ...store.remote.manifest import Manifest, Place
from ...store.remote.reaching import bucket_for
from ...store.remote.uploads import UploadedPacks, Uploads
from ...store.store import Store
from .destination import Setup

KEPT_SECONDS = 86400  # what is no longer needed stays that long: a remote reader can hold no lock
_WORTH_EMPTYING = 64 << 10


class ToRemote:
    """A `Destination`."""

    is_rewritten = False
    pack_limit = 16 << 20  # what a killed copy may have to send again, a few times over

    def __init__(self, path: str, disk: Disk) -> None:
        self.is_near = not is_url(path)
        self._path = path
        self._disk = disk
        self._held = Contents()
        self._uploads: Uploads | None = None
        with ExitStack() as self._resources:
            self._bucket = bucket_for(path, disk)
            self._resources.callback(self._bucket.close)
            self._require_ours_or_empty()
            try:
                self._lease = Lease(self._bucket, path)
            except DamagedError as error:
                raise StoreError(f"{path}: {error}, or it is no store; copy to a new place") from None
            self._resources.callback(self._lease.close)
            opened = self._resources.pop_all()
        self._resources = opened

    @property
    def sent(self) -> int:
        return self._lease.sent + (self._uploads.sent if self._uploads else 0)

    def keyring(self) -> Keyring | None:
        return self._lease.manifest.keyring

    def held(self, password: Password) -> Store | None:
        if not self._lease.manifest.generation:
            return None
        store = self._resources.enter_context(Store(self._path, disk=self._disk, password=password))
        assert store.volume
        self._held = store.volume.contents
        return store

    def begin(self, setup: Setup) -> Backend:
        self._setup = setup
        manifest = self._lease.manifest
        if (
            not manifest.generation and manifest.keyring != setup.keyring
        ):  # or what we send could not be resumed
            self._lease.change(manifest._replace(keyring=setup.keyring))
        self._uploads = uploads = Uploads(self._bucket, self._held, setup.percent, self._lease.require_held)
        self._resources.callback(uploads.close)
        self._runs, self._notes = dict(self._held.runs), dict(self._held.notes)
        last = max((part.number for part in self._held.parts if part.kind == BUNDLE), default=0)
        self._bundler = Bundler(last + 1, self._runs, uploads.save)
        self._packs = UploadedPacks(uploads)
        return self._packs

    def make_room(self, useless: dict[int, int]) -> None:
        """They go with the other leftovers."""

    def put_runs(self, runs: Sequence[tuple[int, bytes]]) -> None:
        for number, run in runs:
            self._bundler.add(number, sealed_run(self._setup.key, number, run))

    def put_lineage(self, name: str, content: bytes) -> None:
        self._notes = {name: content}

    def publish(self, manifest: bytes, runs: set[int], packs: set[int]) -> None:
        assert self._uploads
        for number in self._runs.keys() - runs:
            del self._runs[number]
        self._empty_sparse_bundles(self._uploads)
        self._bundler.flush()
        self._commit(self._uploads, sealed_run(self._setup.key, INDEX_MANIFEST, manifest), packs)

    def keep(self, packs: set[int]) -> None:
        assert self._uploads
        self._commit(self._uploads, self._held.index, packs)

    def close(self) -> None:
        self._resources.close()

    def _require_ours_or_empty(self) -> None:
        names = self._bucket.sizes("")
        if INDEX in names:
            raise StoreError(
                f"{self._path}: is a store's own folder, which only its machine may write to; copy to a new place"
            )
        strangers = [name for name in names if not is_unfinished(name, MANIFEST) and name != "lost+found"]
        if MANIFEST not in names and strangers:
            raise StoreError(f"{self._path}: is neither empty nor a copy; name a new place")

    def _empty_sparse_bundles(self, uploads: Uploads) -> None:
        live: Counter[int] = Counter()
        for place in self._runs.values():
            live[place.bundle] += place.length
        sparse = {
            part.number: self._content(uploads, part)
            for part, place in self._held.parts.items()
            if part == Part(BUNDLE, part.number) and 0 < 3 * live[part.number] < place.size > _WORTH_EMPTYING
        }
        for number, (bundle, offset, length) in list(self._runs.items()):
            if bundle in sparse:
                self._bundler.add(number, sparse[bundle][offset : offset + length])

    def _commit(self, uploads: Uploads, index: bytes, packs: set[int]) -> None:
        self._packs.seal_all(packs)
        needed = [Part(PACK, number) for number in sorted(packs)]
        needed += sorted({Part(BUNDLE, place.bundle) for place in self._runs.values()})
        for part in needed:
            self._complete(uploads, part)
        parts = {
            each: uploads.parts[each]
            for part in needed
            for each in (part, part.parity)
            if each in uploads.parts
        }
        contents, old = (
            Contents(parts, self._runs, self._held.retired, self._notes, index),
            self._lease.manifest,
        )
        new = old._replace(version=self._setup.version, keyring=self._setup.keyring)
        retired = self._retired(uploads, parts, old)
        has_leftovers = any(not since and key not in self._held.retired for key, since in retired.items())
        if contents == self._held and not has_leftovers:
            retired = {key: since for key, since in self._held.retired.items() if key in uploads.listed}
        else:
            data, own = replace(contents, retired=retired).pack(), Part(CONTENTS, old.generation + 1)
            uploads.save(own, data)
            places = uploads.parts[own], uploads.parts.get(own.parity, Place())
            new = Manifest(new.version, 0, own.number, *places, zlib.crc32(data), keyring=new.keyring)
        uploads.wait()
        self._lease.end_with(new)
        due = [
            part.object(tag) for (part, tag), since in retired.items() if since + KEPT_SECONDS <= time.time()
        ]
        with suppress(OSError):  # the next copy tries again; or the bucket is meant to keep everything
            uploads.remove(due + uploads.scraps)

    def _retired(
        self, uploads: Uploads, parts: dict[Part, Place], old: Manifest
    ) -> dict[tuple[Part, int], int]:
        """All that the new state does not need. What no state has ever needed is due at once."""
        own, now = Part(CONTENTS, old.generation), int(time.time())
        was_needed = {**self._held.parts, own: old.contents, own.parity: old.parity}
        known = {*uploads.listed, *((part, place.where) for part, place in uploads.parts.items())}
        return {
            (part, tag): self._held.retired.get((part, tag), now if _is_at(was_needed, part, tag) else 0)
            for part, tag in known
            if not _is_at(parts, part, tag)
        }

    def _complete(self, uploads: Uploads, part: Part) -> None:
        """See that it is all there, with the parity that is asked for."""
        place, held, percent = uploads.parts.get(part), self._held.parts.get(part), self._setup.percent
        if place is None or (held and held.where == place.where and held != place):
            uploads.save(part, self._content(uploads, part))
            return
        wanted = Shape.of(place.size, percent).sidecar_size if percent and place.size <= MAX_SIZE else 0
        if not wanted:
            uploads.parts.pop(part.parity, None)
        elif uploads.parts.get(part.parity, Place()).size != wanted:
            content = self._content(uploads, part)
            if content == uploads.file(part).read(0, place.size):
                uploads.send(part.parity, sidecar_for(InMemory(content), percent))
            else:
                uploads.save(part, content)

    def _content(self, uploads: Uploads, part: Part) -> bytes:
        """Healed, so that new parity does not take damage for data."""
        file = uploads.file(part) if part in uploads.parts else InMemory(b"")
        size = (self._held.parts.get(part) or uploads.parts.get(part, Place())).size
        sidecar = Sidecar.of(uploads.file(part.parity)) if part.parity in uploads.parts else None
        damage = sidecar.damage(file.read) if sidecar else None
        content = read_healed(file.read, damage.healed if damage else {}, 0, size)
        if (damage and damage.lost) or not 0 < len(content) == size:
            raise StoreError(f"{self._path}: {part.name} is damaged or missing there; copy to a new place")
        return content


def _is_at(places: dict[Part, Place], part: Part, tag: int) -> bool:
    return part in places and places[part].where == tag

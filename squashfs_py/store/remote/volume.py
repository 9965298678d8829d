"""A volume is a store that is not a folder of ours to write to: an image, or whatever lies behind a URL."""

import os
import shutil
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress

from ...crypto.cipher import MasterKey
from ...crypto.keyring import Keyring
from ...errors import DamagedError, StoreError
from ...host.backend import is_bad_medium
from ...host.disk import Disk
from ...host.pack_folder import PACKS
from ...host.parity.files import read_healed
from ...host.parity.findings import Findings
from ...host.remote.blocks import Blocks
from ...host.remote.bucket import Bucket
from ...host.urls import is_url, names_an_image
from ...index.protected import INDEX, IndexParity
from ...index.tables import Index
from .. import key_files, layout
from . import contents as table
from .bundles import Bundles, examine
from .contents import CONTENTS, PACK, Contents, Part
from .files import Read, Span, SpannedFiles, SpannedPacks
from .manifest import Manifest, Place
from .reaching import IMAGE, Image, RemoteObjects, bucket_for, read_manifest

_STEP = 4 << 20
_MOST_INDEX_BYTES = 16 << 30


class NoStoreError(StoreError):
    """There is nothing, or only what a first copy has sent so far."""


class Volume:
    """Shows one state of it, for as long as it is open. `cache_limit` is for what is fetched."""

    def __init__(self, path: str, disk: Disk, cache_limit: int, findings: Findings) -> None:
        self.blocks: Blocks | None = None  # if it is far
        self.manifest: Manifest | None = None  # None for a store's own folder, behind a URL
        self.contents = Contents()
        self.keyring: Keyring | None = None
        self._path = path
        self._cache_limit = cache_limit
        self._findings = findings
        self._image: Image | None = None
        self._is_manifest_whole = True
        self._mirror = ""
        with ExitStack() as self._resources:
            bucket = bucket_for(path, disk)
            self._resources.callback(bucket.close)
            self._open(bucket, disk)
            self.packs = SpannedPacks(self.files)
            opened = self._resources.pop_all()
        self._resources = opened

    @property
    def index_files(self) -> list[str]:
        """The names of those that stand for index.db."""
        parts = [part for part in self.contents.parts if part.kind != PACK and not part.is_parity]
        if self.manifest:
            parts.append(Part(CONTENTS, self.manifest.generation))
        return [part.name for part in parts]

    def size(self, ending: str) -> int:
        if self._image and not ending:
            return self._image.size
        return sum(span.size for name, span in self.files.spans.items() if name.endswith(ending))

    def open_index(self, cache_limit: int, key: MasterKey | None, parity: IndexParity) -> Index:
        if self.manifest is None:
            return layout.open_index(self._mirror, cache_limit, key, parity)
        return Index(
            Bundles(self.files, self.contents, self.manifest.version, key, self._findings), cache_limit
        )

    def flaws(self) -> Iterator[str]:
        """What reading gets past."""
        if self._image and self.manifest and self._image.size != self.manifest.image_size:
            yield f"the image has {self._image.size:,} bytes, where it should have {self.manifest.image_size:,}"
        elif not self._is_manifest_whole or (
            self._image and any(read() != self.manifest for read in self._image.manifests())
        ):
            yield "one of the two copies of its manifest is damaged"

    def close(self) -> None:
        self._resources.close()

    def _open(self, bucket: Bucket, disk: Disk) -> None:
        path = self._path
        if os.path.isdir(path) or (is_url(path) and not names_an_image(path)):
            with suppress(FileNotFoundError):
                return self._open_objects(bucket)
            if not bucket.is_read_only and INDEX in (sizes := bucket.sizes("")):
                return self._open_folder(bucket, sizes)
        try:
            return self._open_image(bucket, disk)
        except FileNotFoundError:
            way = (
                "check the path, and that `sqstore copy` made it" if bucket.is_read_only else "check the path"
            )
            raise NoStoreError(f"{path}: no such store; {way}") from None

    def _open_objects(self, bucket: Bucket) -> None:
        manifest, self._is_manifest_whole = read_manifest(bucket)
        if not manifest.generation:
            raise NoStoreError(
                f"{self._path}: the first copy to it has not finished; run `sqstore copy` again"
            )
        read = self._reading(RemoteObjects(bucket, self._path, manifest).fetch)
        self._load(manifest, read, lambda part, at: Span(part.object(at.where), at.size, 0, at.size))

    def _open_image(self, bucket: Bucket, disk: Disk) -> None:
        image = self._image = Image(bucket, self._path, disk)
        self._resources.callback(image.close)
        manifest = next(filter(None, (read() for read in image.manifests())), None)
        if manifest is None or not (manifest.image_size and manifest.generation):
            raise StoreError(f"{self._path}: not a store; name a folder, or an image made by `sqstore copy`")
        after_table = sum(manifest.contents)

        def span_of(part: Part, place: Place) -> Span:
            return Span(
                IMAGE, image.size, place.where + (0 if part.kind == CONTENTS else after_table), place.size
            )

        try:
            self._load(manifest, self._reading(image.fetch), span_of)
        except DamagedError:
            if image.size < manifest.image_size:
                raise DamagedError(next(self.flaws())) from None
            raise

    def _open_folder(self, bucket: Bucket, sizes: dict[str, int]) -> None:
        """SQLite needs a file, so the small ones are fetched whole. The packs are listed after the index is read."""
        self._mirror, process = tempfile.mkdtemp(prefix="sq-index-"), os.getpid()
        self._resources.callback(
            lambda: shutil.rmtree(self._mirror, True) if os.getpid() == process else None
        )
        os.mkdir(os.path.join(self._mirror, PACKS))
        read = self._reading(RemoteObjects(bucket, self._path, None).fetch)
        for name in sizes.keys() & {INDEX, f"{INDEX}-journal", *key_files.COPIES}:
            if sizes[name] > _MOST_INDEX_BYTES:
                raise StoreError(
                    f"{self._path}: {name} is over {_MOST_INDEX_BYTES >> 30} GiB; download the store"
                )
            with open(os.path.join(self._mirror, name), "wb") as file:
                for offset in range(0, sizes[name], _STEP):
                    file.write(read(name, sizes[name], offset, _STEP))
        if key_files.is_encrypted(self._mirror):
            self.keyring = key_files.KeyFiles(self._mirror).read()
        sizes |= {f"{PACKS}/{name}": size for name, size in bucket.sizes(PACKS).items()}
        spans = {name: Span(name, size, 0, size) for name, size in sizes.items() if name != PACKS}
        self.files = SpannedFiles(read, spans, {})

    def _reading(self, fetch: Callable[[str, int, int], bytes]) -> Read:
        if not is_url(self._path):
            return lambda name, size, offset, length: fetch(name, offset, length)
        self.blocks = Blocks(fetch, self._cache_limit)
        return self.blocks.read

    def _load(self, manifest: Manifest, read: Read, span_of: Callable[[Part, Place], Span]) -> None:
        self.manifest, self.keyring = manifest, manifest.keyring
        own = Part(CONTENTS, manifest.generation)
        places = {own: manifest.contents, own.parity: manifest.parity}
        spans = {part.name: span_of(part, place) for part, place in places.items() if place.size}
        if not 0 < manifest.contents.size <= table.MAX_SIZE:
            raise DamagedError(f"its table of contents is empty, or over {table.MAX_SIZE >> 20} MiB")
        self.contents = table.unpack(
            self._checked(SpannedFiles(read, spans, {}), own.name, manifest.checksum)
        )
        spans |= {part.name: span_of(part, place) for part, place in self.contents.parts.items()}
        self.files = SpannedFiles(read, spans, self.contents.notes)

    def _checked(self, files: SpannedFiles, name: str, checksum: int) -> bytes:
        file = files.ranges(name)
        try:
            if zlib.crc32(data := file.read(0, file.size)) == checksum:
                return data
        except OSError as error:
            if not (is_bad_medium(error) and examine(files, name)):
                raise
        if damage := examine(files, name):
            if zlib.crc32(data := read_healed(file.read, damage.healed, 0, file.size)) == checksum:
                self._findings.note(name, len(damage.healed))
                return data
        raise DamagedError("its table of contents is damaged or missing")

"""An image as the place that a copy goes to. Its parts gather in a folder, where a killed copy finds them again."""

import fcntl
import hashlib
import os
import shutil
import stat
import tempfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress

from ...crypto.keyring import Keyring
from ...crypto.password import Password
from ...errors import BusyError, PasswordError, StoreError
from ...host.backend import Backend
from ...host.disk import Disk, Folder
from ...host.locks import try_lock
from ...host.objects import UNFINISHED, InMemory, LocalFiles
from ...host.pack_folder import PACKS, PackFolder
from ...host.parity.findings import Findings
from ...host.parity.shape import SECTOR
from ...host.remote.bucket import READ_ONLY
from ...host.urls import distinct, is_url
from ...index.database import MANIFEST, sealed_run
from ...store import key_files
from ...store.remote.bundling import Bundler, sidecar_for
from ...store.remote.contents import BUNDLE, FOLDERS, PACK, Contents, Part
from ...store.remote.manifest import Manifest, Place
from ...store.remote.reaching import IMAGE, bucket_for
from ...store.remote.volume import Volume
from ...store.store import Store
from .destination import Setup

_GATHERING = ".part"  # after the image's name
_JOINED = "image"
_OURS = {*FOLDERS, *key_files.NAMES, _JOINED, _JOINED + UNFINISHED}
_STEP = 4 << 20


class ToImage:
    """A `Destination`."""

    is_near = is_rewritten = True
    pack_limit = 64 << 20

    def __init__(self, path: str, disk: Disk) -> None:
        self.sent = 0
        self._path = path
        self._disk = disk
        self._contents = Contents()
        self._is_worth_keeping = False
        with ExitStack() as self._resources:
            self._bucket = bucket_for(path, disk)
            self._resources.callback(self._bucket.close)
            if self._bucket.is_read_only:
                raise StoreError(f"{path}: {READ_ONLY}")
            if not is_url(path) and os.path.lexists(path) and not os.path.isfile(path):
                raise StoreError(f"{path}: is not a file, as an image is; name another")
            self._folder = self._take_folder()
            self._files, self._keys = (
                LocalFiles(self._folder, disk),
                key_files.KeyFiles(self._folder.path, disk),
            )
            self._version = self._bucket.version(IMAGE)
            self._has_image = self._version is not None and self._bucket.read(IMAGE, 0, 1).size > 0
            opened = self._resources.pop_all()
        self._resources = opened

    def keyring(self) -> Keyring | None:
        if self._has_image:
            volume = Volume(self._path, self._disk, 0, Findings(self._path))
            volume.close()
            return volume.keyring
        with suppress(PasswordError):
            return self._keys.read() if key_files.is_encrypted(self._folder.path) else None
        return None

    def held(self, password: Password) -> Store | None:
        if not self._has_image:
            return None
        return self._resources.enter_context(Store(self._path, disk=self._disk, password=password))

    def begin(self, setup: Setup) -> Backend:
        self._setup, self._is_worth_keeping = setup, True
        shutil.rmtree(self._files.path(FOLDERS[BUNDLE]), ignore_errors=True)
        for folder in FOLDERS:
            os.makedirs(self._files.path(folder), 0o700, exist_ok=True)
        self._keys.remove()
        if setup.keyring:
            self._keys.write(setup.keyring)
        self._bundler = Bundler(
            1, self._contents.runs, lambda part, data: self._files.replace(part.name, [data])
        )
        packs = PackFolder(self._folder, self._disk)
        self._resources.callback(packs.close)
        return packs

    def make_room(self, useless: dict[int, int]) -> None:
        """They go with the other leftovers."""

    def put_runs(self, runs: Sequence[tuple[int, bytes]]) -> None:
        for number, run in runs:
            self._bundler.add(number, sealed_run(self._setup.key, number, run))

    def put_lineage(self, name: str, content: bytes) -> None:
        self._contents.notes = {name: content}

    def publish(self, manifest: bytes, runs: set[int], packs: set[int]) -> None:
        self._bundler.flush()
        self._contents.index = sealed_run(self._setup.key, MANIFEST, manifest)
        bundles = sorted({Part(BUNDLE, place.bundle) for place in self._contents.runs.values()})
        image = self._laid_out(bundles + [Part(PACK, number) for number in sorted(packs)])
        if is_url(self._path):
            if not self._bucket.replace(IMAGE, self._version, image, image.size) and not self._holds(image):
                raise BusyError(f"{self._path}: another copy has replaced it meanwhile, so this one has not")
        else:
            self._files.replace(_JOINED, image)
            target = os.path.realpath(self._path)
            if self._has_image:
                with suppress(OSError):
                    shutil.copymode(target, self._files.path(_JOINED))
            self._disk.rename(self._files.path(_JOINED), target)
            self._disk.sync_folder(os.path.dirname(target))
        self.sent, self._is_worth_keeping = image.size, False

    def keep(self, packs: set[int]) -> None:
        self._is_worth_keeping = False

    def close(self) -> None:
        self._resources.close()

    def _take_folder(self) -> Folder:
        path = os.path.realpath(self._path) + _GATHERING
        if is_url(self._path):
            name = hashlib.sha256(os.fsencode(distinct(self._path))).hexdigest()[:16]
            path = os.path.join(tempfile.gettempdir(), f"sq-{os.geteuid()}-{name}{_GATHERING}")
        try:
            os.mkdir(path, 0o700)
        except FileExistsError:
            found = os.lstat(path)
            if (
                not stat.S_ISDIR(found.st_mode)
                or found.st_uid != os.geteuid()
                or set(os.listdir(path)) - _OURS
            ):
                raise StoreError(f"{path}: is in the way of making {self._path}; move it") from None
        except OSError as error:
            raise OSError(error.errno, error.strerror, os.path.dirname(path)) from None
        descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
        self._resources.callback(os.close, descriptor)
        if not try_lock(descriptor, fcntl.LOCK_EX) or not os.fstat(descriptor).st_nlink:
            raise BusyError(f"{self._path}: another copy is writing to it; wait for that")
        self._is_worth_keeping = os.path.isdir(os.path.join(path, PACKS))
        self._resources.callback(lambda: None if self._is_worth_keeping else shutil.rmtree(path, True))
        self._resources.callback((folder := Folder(path)).close)
        return folder

    def _laid_out(self, parts: list[Part]) -> "_Joined":
        """What a reader needs first comes first."""
        setup, places, end = self._setup, self._contents.parts, 0
        manifest = Manifest(setup.version, generation=1, keyring=setup.keyring)
        sidecars = {}
        for part in parts:
            with self._files.open(part.name) as file:
                places[part], end = Place(end, file.size), end + file.size
                if sidecar := sidecar_for(file, setup.percent):
                    self._files.replace(part.parity.name, [sidecar])
                    sidecars[part] = len(sidecar)
        for part, size in sidecars.items():  # no sector may hold some of a part, and some of its parity
            start = max(end, sum(places[part]) + SECTOR)
            places[part.parity], end = Place(start, size), start + size
        table = self._contents.pack()
        parity = sidecar_for(InMemory(table), setup.percent)
        first = len(manifest.once())
        manifest = manifest._replace(
            image_size=first + len(table) + end + len(parity) + first,
            contents=Place(first, len(table)),
            parity=Place(first + len(table) + end, len(parity)),
            checksum=zlib.crc32(table),
        )
        return _Joined(self._files, manifest, table, places, parity)

    def _holds(self, image: "_Joined") -> bool:
        """A try may have gone through, and only its reply have been lost."""
        with suppress(FileNotFoundError):
            return self._bucket.read(IMAGE, 0, len(image.start)).data == image.start
        return False


class _Joined:
    """An image's bytes, as often as they are asked for."""

    def __init__(
        self, files: LocalFiles, manifest: Manifest, table: bytes, places: dict[Part, Place], parity: bytes
    ) -> None:
        self.size = manifest.image_size
        self.start = manifest.once()
        self._files = files
        self._places = places
        self._table = table
        self._parity = parity

    def __iter__(self) -> Iterator[bytes]:
        yield self.start + self._table
        end = 0
        for part, (start, size) in self._places.items():
            yield bytes(start - end)
            end = start + size
            with self._files.open(part.name) as file:
                for offset in range(0, file.size, _STEP):
                    yield file.read(offset, _STEP)
        yield self._parity + self.start

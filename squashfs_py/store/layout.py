"""The files of a store: recognising them, and making them."""

import os
import stat
import time
from collections.abc import Callable
from contextlib import suppress

from ..crypto.cipher import MasterKey
from ..crypto.keyring import Keyring
from ..crypto.password import Password
from ..errors import DamagedError, StoreError, UnsupportedError
from ..host.backend import is_bad_medium, pack_name
from ..host.disk import Disk, Folder
from ..host.mount_table import FILESYSTEM_TYPE, mount_around
from ..host.pack_folder import PACKS, PackFolder, list_packs
from ..host.parity.files import SUFFIX
from ..index.database import FIRST_VERSION, FORMAT_VERSION, Database
from ..index.features import DENSE, PARITY
from ..index.manifest import Position
from ..index.protected import INDEX as INDEX
from ..index.protected import IndexParity
from ..index.rows import MAX_NUMBER, ROOT, Inode, State
from ..index.tables import Index
from . import key_files
from .format.appender import Appender
from .format.commits import image_records
from .media import refuse_writing

NEW_INDEX = "index.new"
UNFINISHED_COPY = "index.copy"  # the index of a first copy, until its last step
_SCRAPS = {"lock", PACKS, NEW_INDEX, f"{NEW_INDEX}-journal", "lost+found"}  # the last is ext4's own
_LONGEST_PATH = 4095 - len(f"/{PACKS}/{pack_name(MAX_NUMBER)}")  # Linux's limit, less room for our own names


def is_vacant(path: str) -> bool:
    """Whether a store may be made here: there is nothing, or only what an interrupted creation leaves."""
    refuse_writing(path)
    _require_short_enough(path)
    try:
        names = set(os.listdir(path))
    except FileNotFoundError:
        return True
    except NotADirectoryError:
        return False
    if not names <= (_SCRAPS | key_files.NAMES if PACKS in names else _SCRAPS):
        return False
    # The first pack holds an empty tree and nothing else, ever.
    return PACKS not in names or set(os.listdir(os.path.join(path, PACKS))) <= {pack_name(1)}


def is_unfinished_copy(path: str) -> bool:
    has_index, has_stand_in = (os.path.lexists(os.path.join(path, name)) for name in (INDEX, UNFINISHED_COPY))
    return has_stand_in and not has_index


def require_store(path: str, *, may_create: bool = False) -> None:
    """Raise unless this looks like a store; its index may be missing."""
    refuse_writing(path)
    _require_short_enough(path)
    if not os.path.lexists(path):
        raise StoreError(f"{path}: no such store; check the path, or make one with sqpack or sqmount")
    if os.path.isdir(path):
        os.listdir(path)  # tells "permission denied" from "not a store"
        if is_unfinished_copy(path):
            raise StoreError(f"{path}: is a copy that has not been finished; run that `sqstore copy` again")
        packs = os.path.join(path, PACKS)
        if os.path.isdir(packs) and (os.path.lexists(os.path.join(path, INDEX)) or list_packs(packs, Disk())):
            return
    mount = mount_around(real := os.path.realpath(path))
    if mount and (mount.point, mount.type) == (real, FILESYSTEM_TYPE):
        raise StoreError(
            f"{path}: is a mount point; use it as a folder, or unmount it and name its store, {mount.source}"
        )
    for_a_new_one = ", or for a new one an empty folder" if may_create else ""
    raise StoreError(f"{path}: not a store; name one made by sqpack or sqmount{for_a_new_one}")


def try_password(path: str, password: Password, *, may_create: bool = False) -> None:
    """Ask for it and refuse a wrong one now, ahead of a fork or a long wait. Opening then costs no second try."""
    refuse_writing(path)
    if not (password.wants_encryption or key_files.is_encrypted(path)):
        return
    if not (may_create and is_vacant(path)):
        require_store(path, may_create=may_create)
        key_files.KeyFiles(path).unlock(password)
    elif password.wants_encryption:
        password.read(path, is_new=True)


def _require_short_enough(path: str) -> None:
    if (length := len(os.fsencode(path))) > _LONGEST_PATH:
        raise StoreError(
            f"{path}: the path is too long: {length} bytes, where a store's may have {_LONGEST_PATH}; "
            "put the store in a folder nearer the top"
        )


def size_on_disk(path: str, ending: str = "") -> int:
    """All the store's files, summed; or those whose names end like that."""
    total = 0
    for folder in path, os.path.join(path, PACKS):
        with os.scandir(folder) as entries:
            for entry in entries:
                with suppress(FileNotFoundError):
                    total += (
                        entry.stat(follow_symlinks=False).st_size
                        if entry.is_file() and entry.name.endswith(ending)
                        else 0
                    )
    return total


def open_index(
    path: str, cache_limit: int, key: MasterKey | None = None, parity: IndexParity | None = None
) -> Index:
    try:
        return _open_index(path, cache_limit, key, parity, None)
    except (DamagedError, UnsupportedError, OSError) as error:  # a damaged version looks like a later one
        may_be_damage = not isinstance(error, OSError) or is_bad_medium(error)
        if not (healed := parity.healed() if parity and may_be_damage else None):
            raise
    return _open_index(path, cache_limit, key, parity, healed)


def _open_index(
    path: str, cache_limit: int, key: MasterKey | None, parity: IndexParity | None, healed: bytes | None
) -> Index:
    try:
        database = Database(os.path.join(path, INDEX), key, parity, healed)
    except FileNotFoundError:
        raise DamagedError("index.db is missing") from None
    try:
        return Index(database, cache_limit)
    except BaseException:
        database.close()
        raise


def make_folder(path: str) -> None:
    os.makedirs(path, 0o700, exist_ok=True)
    if stat.S_IMODE(os.stat(path).st_mode) != 0o700 and os.stat(path).st_uid == os.geteuid():
        os.chmod(path, 0o700)


def make_packs_folder(path: str) -> None:
    os.makedirs(folder := os.path.join(path, PACKS), 0o700, exist_ok=True)
    if os.geteuid() == 0:
        owner = os.stat(path)
        os.chown(folder, owner.st_uid, owner.st_gid)


def create(
    path: str,
    disk: Disk,
    created_at: int | None = None,
    keys: tuple[MasterKey, Keyring] | None = None,
    percent: int = 0,
) -> None:
    """Make an empty store in a vacant folder, under the writer's lock. It exists once its index has its name."""
    packs = PackFolder(Folder(path), disk)
    make_packs_folder(path)
    if packs.numbers():
        packs.remove(1)
    key_files.KeyFiles(path, disk).remove()
    key = None
    if keys:
        key, ring = keys
        disk.sync_folder(path)  # key files without `packs` would pass for someone's own
        key_files.KeyFiles(path, disk).write(ring)
    version = FORMAT_VERSION if percent else FIRST_VERSION
    index = new_index(path, disk, version=version, key=key)
    appender = Appender(packs, next_pack=1, pack_limit=1 << 20, version=version, key=key)
    try:
        now = time.time_ns() if created_at is None else created_at
        root = Inode(stat.S_IFDIR | 0o755, os.geteuid(), os.getegid(), 2, 0, now, now, now, parent=ROOT)
        index.inodes.put(ROOT, root)
        if percent:
            index.features.put(DENSE, 0)
            index.features.put(PARITY, percent)
        publish_index(path, disk, index, appender, State(closed=1))
    finally:
        packs.close()
        index.database.close()


def sync_name(path: str, disk: Disk) -> None:
    """Make a new store's own name durable, and those of any folders that were made to hold it."""
    path = os.path.realpath(path)
    while not os.path.ismount(path):
        path = os.path.dirname(path)
        with suppress(PermissionError):  # one that we may not read is not of our making
            disk.sync_folder(path)


def new_index(
    path: str,
    disk: Disk,
    cache_limit: int = 1 << 20,
    version: int = FIRST_VERSION,
    key: MasterKey | None = None,
) -> Index:
    """An empty index beside the store's own, for `publish_index` to put in its place."""
    for name in NEW_INDEX, f"{NEW_INDEX}-journal":
        if os.path.lexists(os.path.join(path, name)):
            disk.remove(os.path.join(path, name))
    database = Database.create(os.path.join(path, NEW_INDEX), FORMAT_VERSION if key else version, key)
    return Index(database, cache_limit, empty=True)


def publish_index(
    path: str,
    disk: Disk,
    index: Index,
    appender: Appender,
    state: State,
    before_naming: Callable[[State], None] = lambda state: None,
) -> None:
    """Write an image of a `new_index` into the packs, save it, and make it the store's index."""
    checkpoint = index.prepare(index.freeze())
    pack = appender.start_image()
    state = state._replace(next_pack=pack.number + 1, image_pack=pack.number)
    appender.write_image(pack, image_records(state, index, checkpoint))
    index.save(checkpoint, state, Position(pack.number + 1, 0), has_readers=False)
    before_naming(state)
    for ending in "-journal", SUFFIX:
        if os.path.lexists(stale := os.path.join(path, INDEX + ending)):
            with suppress(IsADirectoryError):
                disk.remove(stale)  # or the new index would be rolled back, or healed, into the old one
            disk.sync_folder(path)
    disk.rename(os.path.join(path, NEW_INDEX), os.path.join(path, INDEX))
    disk.sync_folder(path)

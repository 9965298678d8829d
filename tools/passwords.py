"""Encrypted stores for tests and long runs, which open them thousands of times."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from unittest.mock import patch

from squashfs_py.crypto import keyring
from squashfs_py.crypto.cipher import Cost, MasterKey
from squashfs_py.crypto.password import Password
from squashfs_py.store.key_files import KeyFiles

PASSWORD = "a password for tests"


def cheap_passwords() -> AbstractContextManager[object]:
    """For those that this process adds. A key file says what each costs, so other processes open them cheaply too."""
    return patch.object(keyring, "COST", Cost(memory=8, passes=1, lanes=1))


def key_of(store: Path) -> MasterKey | None:
    return KeyFiles(str(store)).unlock(Password())


@contextmanager
def encrypting() -> Iterator[None]:
    """Inside this, every store is an encrypted one."""
    with cheap_passwords(), patch.dict(os.environ, SQ_PASSWORD=PASSWORD):
        yield

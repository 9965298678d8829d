"""Encrypted stores for tests and long runs, which open them thousands of times."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from unittest.mock import patch

from squashfs_py.crypto import keyring
from squashfs_py.crypto.cipher import Cost

PASSWORD = "a password for tests"


def cheap_passwords() -> AbstractContextManager[object]:
    """For those that this process adds. A key file says what each costs, so other processes open them cheaply too."""
    return patch.object(keyring, "COST", Cost(memory=8, passes=1, lanes=1))


@contextmanager
def encrypting() -> Iterator[None]:
    """Inside this, every store is an encrypted one."""
    with cheap_passwords(), patch.dict(os.environ, SQ_PASSWORD=PASSWORD):
        yield

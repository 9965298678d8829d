"""Opening one of two stores, where the one password may be meant for the other."""

from collections.abc import Callable
from typing import TypeVar

from ..crypto.password import Password, no_password
from ..errors import PasswordError

T = TypeVar("T")


def with_or_without(password: Password, open_store: Callable[[Password], T]) -> T:
    try:
        return open_store(password)
    except PasswordError as error:
        try:
            return open_store(no_password())
        except PasswordError:
            raise error from None

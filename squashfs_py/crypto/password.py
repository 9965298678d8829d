"""Where a password comes from: an option, else the environment, else the terminal."""

import codecs
import os
from contextlib import suppress
from typing import BinaryIO, cast

from ..errors import PasswordError
from .cipher import Cost, MasterKey, stretch

MAX_SIZE = 1 << 16


class Password:
    """Read when it is first needed, and only once. It remembers what Argon2id made of it.

    Whoever gives one, or says `encrypt`, gets an encrypted store or an error. `option` is how they could name a
    file. With `is_command` the process is ours, so it may ask at the terminal, and keep itself from dumping core.
    """

    def __init__(
        self,
        text: str | bytes | None = None,
        *,
        file: str | None = None,
        encrypt: bool = False,
        option: str = "password=",
        variable: str | None = "SQ_PASSWORD",
        is_command: bool = False,
    ) -> None:
        if not isinstance(text, str | bytes | None):
            raise TypeError(f"a password is str or bytes, not {type(text).__name__}")
        self._option = option
        self._variable = variable
        self._is_command = is_command
        self._secret: bytes | None = None
        self._stretched: dict[tuple[bytes, Cost], bytes] = {}
        self.keys: dict[
            bytes, MasterKey
        ] = {}  # by fingerprint: whoever has one needs no password for its copies
        sources: list[tuple[str, str, str | bytes | None]] = [("text", "", text), ("file", "", file)]
        for kind, suffix in [("file", "_FILE"), ("command", "_COMMAND"), ("text", "")] if variable else ():
            name = f"{variable}{suffix}"
            sources.append((kind, name, os.environ.get(name) or None))
        self._kind, self._name, self._value = next(
            (source for source in sources if source[2] is not None), ("terminal", "", None)
        )
        self.is_given = self._value is not None
        self.wants_encryption = encrypt or self.is_given

    @property
    def origin(self) -> str:
        """To follow the word "password" in a message."""
        if self._kind == "file":
            return f" in {self._path}" + (f" ({self._name})" if self._name else "")
        return f" from {self._name}" if self._name else ""

    @property
    def oddity(self) -> str:
        """What an editor would not show, to end the message about a wrong one."""
        secret = self._secret or b""
        if b"\n" in secret:
            return "; it has several lines, and all of them count"
        return "; it starts or ends with a space, which counts" if secret != secret.strip() else ""

    @property
    def identity(self) -> object:
        """Equal for two that have the same source. It may hold the secret, so never show it."""
        return self._kind, self._value

    def forget(self) -> None:
        """So that a file or a command is asked again."""
        self._secret, self._stretched = None, {}

    def forget_stretched(self) -> None:
        self._stretched = {}

    def read(self, store: str, *, is_new: bool = False) -> None:
        """A new one must be typed twice."""
        if self._secret is not None:
            return
        if self._is_command:
            _forbid_core_dumps()
        if self._kind == "terminal":
            raw = self._ask(store, is_new)
        elif self._kind == "file":
            raw = self._from_file(store)
        elif self._kind == "command":
            raw = self._from_command(store)
        else:
            raw = _as_bytes(self._value or b"")
        if len(raw) > MAX_SIZE:
            raise PasswordError(f"{store}: the password{self.origin} is over {MAX_SIZE >> 10} KiB long")
        if not (secret := normalized(raw)):
            raise PasswordError(f"{store}: the password{self.origin} is empty")
        self._secret = secret
        self.wants_encryption = True  # also one that was typed: the store may be swapped while we wait for it

    def has_stretched(self, salt: bytes, cost: Cost) -> bool:
        return (salt, cost) in self._stretched

    def stretched(self, salt: bytes, cost: Cost) -> bytes:
        assert self._secret is not None
        if not self.has_stretched(salt, cost):
            self._stretched[salt, cost] = stretch(self._secret, salt, cost)
        return self._stretched[salt, cost]

    @property
    def _path(self) -> str:
        return os.fsdecode(self._value or "")

    def _from_file(self, store: str) -> bytes:
        # No shell expands the ~ in `-o password_file=~/secret`.
        path = self._path if os.path.lexists(self._path) else os.path.expanduser(self._path)
        try:
            with open(path, "rb") as file:
                return file.read(MAX_SIZE + 1)
        except OSError as error:
            raise PasswordError(f"{store}: cannot read the password{self.origin}: {error.strerror}") from None

    def _from_command(self, store: str) -> bytes:
        import subprocess

        # Our own stdin may be an archive.
        with subprocess.Popen(
            self._value or "", shell=True, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE
        ) as command:
            output = cast(BinaryIO, command.stdout).read(MAX_SIZE + 1)
            if len(output) > MAX_SIZE:
                command.kill()
        if command.returncode and len(output) <= MAX_SIZE:
            raise PasswordError(f"{store}: {self._name} failed with status {command.returncode}")
        return output

    def _ask(self, store: str, is_new: bool) -> bytes:
        if not (self._is_command and _has_terminal()):
            need = "needs a new password" if is_new else "is encrypted, and needs its password"
            ways = f"{self._variable}_FILE, {self._variable}_COMMAND or {self._variable}"
            raise PasswordError(f"{store}: {need}; use {self._option}, or set {ways}")
        from sqcodecs.console import printable

        try:
            typed = _prompt(f"{'New password' if is_new else 'Password'} for {printable(store)}: ")
            if is_new and typed and _prompt("The same again: ") != typed:
                raise PasswordError(f"{store}: the two passwords differ")
        except EOFError:
            raise PasswordError(f"{store}: no password was typed") from None
        except UnicodeError:
            raise PasswordError(
                f"{store}: the password is not text in this locale; use {self._option}"
            ) from None
        return _as_bytes(typed)


def no_password() -> Password:
    """For a store that is known to be plain, whatever the environment holds for another."""
    return Password(variable=None)


def normalized(raw: bytes) -> bytes:
    """The same password, whichever editor saved it and whichever keyboard composed its accents."""
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):  # as PowerShell's > writes it
        with suppress(UnicodeError):
            raw = raw.decode("utf-16").encode()
    raw = raw.removeprefix(codecs.BOM_UTF8).rstrip(b"\r\n")
    if not raw.isascii():
        import unicodedata

        with suppress(UnicodeDecodeError):
            return unicodedata.normalize("NFC", raw.decode()).encode()
    return raw


def _as_bytes(text: str | bytes) -> bytes:
    if isinstance(text, bytes):
        return text
    try:
        return text.encode(errors="surrogateescape")
    except UnicodeEncodeError:  # whose message would show the password
        raise PasswordError("the password is not valid Unicode") from None


def _prompt(question: str) -> str:
    from getpass import getpass

    try:
        return getpass(question)
    except (EOFError, KeyboardInterrupt, UnicodeError):  # then getpass leaves its line open
        with suppress(OSError), open("/dev/tty", "w") as terminal:
            print(file=terminal)
        raise


def _has_terminal() -> bool:
    """One that a background job asked would stop it."""
    try:
        descriptor = os.open("/dev/tty", os.O_RDONLY | os.O_NOCTTY | os.O_NONBLOCK)
    except OSError:
        return os.isatty(0)
    try:
        return os.tcgetpgrp(descriptor) == os.getpgrp()
    except OSError:
        return False
    finally:
        os.close(descriptor)


def _forbid_core_dumps() -> None:
    """A dump holds the keys, and whatever was read or written lately. Children inherit both settings."""
    import resource

    # Linux ignores a limit of 0 where dumps are piped to a program, and honours 1.
    limit = 1 if resource.getrlimit(resource.RLIMIT_CORE)[1] else 0
    resource.setrlimit(resource.RLIMIT_CORE, (limit, limit))
    with suppress(OSError), open("/proc/self/coredump_filter", "w") as kinds_of_memory:
        kinds_of_memory.write("0")

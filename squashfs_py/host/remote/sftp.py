"""SFTP, through fsspec and paramiko. As `ssh` does, it reads ~/.ssh/config, and knows a server by its key."""

import logging
import os
import posixpath
import shlex
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any
from urllib.parse import unquote, urlsplit

import paramiko
from fsspec.implementations.sftp import SFTPFileSystem
from paramiko.sftp import CMD_CLOSE, CMD_DATA, CMD_EXTENDED, CMD_READ, CMD_STATUS, int64

from ..urls import Url
from .bucket import Passing, Refused, Reply, cause_of, missing, silence
from .files import Files

_CONNECTIONS = 8  # OpenSSH starts to drop them when ten are logging in
_STEP = 32 << 10  # the most that every server takes in one request
_IN_FLIGHT = 64
_SLOWEST_DISK = 4 << 20  # bytes a second
_SYSTEM_HOSTS = "/etc/ssh/ssh_known_hosts"

logging.getLogger("paramiko").addHandler(logging.NullHandler())  # or it prints its tracebacks


class _OnlyKnownHosts(paramiko.MissingHostKeyPolicy):  # type: ignore[misc]
    def missing_host_key(self, client: object, hostname: str, key: object) -> None:
        raise Refused("the server's key is not in known_hosts; log in once with ssh, and check its key")


class _Watch:
    """Cuts a connection on which nothing moves. paramiko's own timeouts leave out sending, and starting SFTP."""

    def __init__(self, cut: Callable[[], None]) -> None:
        self.moved_at = 0.0
        self.more_seconds = 0.0  # for a request that may take long
        self._cut = cut

    @contextmanager
    def kept(self) -> Iterator[None]:
        is_over, has_cut = threading.Event(), threading.Event()

        def watch() -> None:
            while (left := self.moved_at + silence() + self.more_seconds - time.monotonic()) > 0:
                if is_over.wait(min(left, silence())):
                    return
            has_cut.set()
            self._cut()

        self.moved_at, self.more_seconds = time.monotonic(), 0.0
        threading.Thread(target=watch, name="sftp-watch", daemon=True).start()
        try:
            yield
        except Exception:
            if has_cut.is_set():
                raise TimeoutError from None
            raise
        finally:
            is_over.set()


class _Client(paramiko.SFTPClient):  # type: ignore[misc]
    def __init__(self, channel: Any, watch: _Watch) -> None:
        self.watch = watch
        super().__init__(channel)

    def _send_packet(self, kind: int, packet: Any) -> None:
        super()._send_packet(kind, packet)
        self.watch.moved_at = time.monotonic()

    def _read_packet(self) -> Any:
        packet = super()._read_packet()
        self.watch.moved_at = time.monotonic()
        return packet


class _Connection(SFTPFileSystem):  # type: ignore[misc]
    """fsspec's own would trust any server, and wait for ever."""

    cachable = False

    def _connect(self) -> None:
        given, config = dict(self.ssh_kwargs), _ssh_config(self.host)
        options: dict[str, Any] = {
            "port": int(config.get("port", 22)),
            "username": config.get("user"),
            "key_filename": list(filter(os.path.exists, config.get("identityfile", ()))),
            "allow_agent": config.get("identitiesonly") != "yes",
            **dict.fromkeys(("timeout", "banner_timeout", "auth_timeout", "channel_timeout"), silence()),
            **given,
        }
        host, self.client = config["hostname"], paramiko.SSHClient()
        try:
            own = config.get("userknownhostsfile", "~/.ssh/known_hosts")
            for path in *shlex.split(own), *shlex.split(config.get("globalknownhostsfile", _SYSTEM_HOSTS)):
                _add_known_hosts(self.client, os.path.expanduser(path))
            self.client.set_missing_host_key_policy(_OnlyKnownHosts())
            if proxy := _proxy_command(config, f"[{host}]:{options['port']}"):
                options["sock"] = paramiko.ProxyCommand(proxy)
            self.client.connect(host, **options)
            transport = self.client.get_transport()
            with (watch := _Watch(transport.close)).kept():
                channel = transport.open_session()
                channel.invoke_subsystem("sftp")
                self.ftp = _Client(channel, watch)
        except (FileNotFoundError, PermissionError):  # which would pass for the server's answer
            self.client.close()
            raise Refused(
                "a key file cannot be read, or the ProxyCommand not be run; see ~/.ssh/config"
            ) from None
        except BaseException:
            self.client.close()
            raise


class Sftp(Files):
    """A connection serves one thread at a time, so there are several."""

    def __init__(self, url: Url) -> None:
        try:
            parts = urlsplit(url.whole)
            given = {"port": parts.port, "username": parts.username, "password": parts.password}
        except ValueError:
            raise Refused("the address is not valid; write sftp://USER@HOST:PORT/PATH") from None
        if not parts.hostname or parts.query or parts.fragment:
            raise Refused(
                "the address is not valid; write sftp://USER@HOST:PORT/PATH, and ? or # as %3F or %23"
            )
        path = unquote(parts.path).rstrip("/") or "/"
        super().__init__(posixpath.normpath(f".{path[2:]}") if f"{path}/".startswith("/~/") else path)
        self._host = parts.hostname
        self._options = {
            name: unquote(value) if isinstance(value, str) else value
            for name, value in given.items()
            if value
        }
        self._options |= {name: value for name, value in url.options.items() if name != "host"}
        self._idle: list[_Connection] = []
        self._turns = threading.Semaphore(_CONNECTIONS)
        self._delivered_at = 0.0
        self._is_closed = False

    def read(self, name: str, offset: int, length: int) -> Reply:
        with self._connection() as ftp:
            try:
                with ftp.open(self._path(name), "rb") as file:
                    status = file.stat()
                    if status.st_mode & 0o170000 != 0o100000:
                        raise missing(name)
                    data = _read(
                        ftp, file.handle, offset, min(offset + length, status.st_size), self._note_data
                    )
            except FileNotFoundError:
                raise missing(name) from None
        return Reply(data, status.st_size, f"{status.st_size} {status.st_mtime}")

    def close(self) -> None:
        self._is_closed = True
        self._drop_idle()

    def _note_data(self) -> None:
        self._delivered_at = time.monotonic()

    def _sizes(self, path: str) -> dict[str, int]:
        with suppress(FileNotFoundError), self._connection() as ftp:
            return {each.filename: each.st_size for each in ftp.listdir_attr(path)}
        return {}

    def _create(self, path: str, parts: Iterable[bytes]) -> None:
        with self._connection() as ftp, _new_file(ftp, path) as file:
            if not path.startswith(self._top.rstrip("/") + "/"):  # an image; objects have a private folder
                _take_mode(ftp, file, self._top)
            file.set_pipelined(True)
            last = b""
            for data in filter(None, parts):
                file.write(last)
                file.write(data[:-1])
                last = data[-1:]
            file.set_pipelined(False)  # only then does paramiko look at the replies, and see a full disk
            file.write(last)
            ftp.watch.more_seconds = file.tell() / _SLOWEST_DISK
            with _unless_unsupported():
                ftp._request(CMD_EXTENDED, "fsync@openssh.com", file.handle)
            file._closed = True
            ftp._request(
                CMD_CLOSE, file.handle
            )  # some servers store it only now; paramiko would hide a failure

    def _rename(self, path: str, target: str) -> None:
        with self._connection() as ftp:
            with _unless_unsupported():
                return ftp.posix_rename(path, target)  # type: ignore[no-any-return]
            raise Refused("the server cannot replace a file in one step, as OpenSSH can")

    def _remove(self, path: str) -> None:
        with suppress(FileNotFoundError), self._connection() as ftp:
            ftp.remove(path)

    @contextmanager
    def _connection(self) -> Iterator[Any]:
        while not self._turns.acquire(timeout=silence()):
            if time.monotonic() - self._delivered_at > silence():  # or else the line is only slow
                raise Passing("the server does not answer")
        connection, is_sound = None, False
        try:
            with suppress(IndexError):
                connection = self._idle.pop()
            connection = connection or _Connection(self._host, **self._options)
            with connection.ftp.watch.kept():
                yield connection.ftp
            is_sound = True
        except FileNotFoundError:
            is_sound = True
            raise
        except paramiko.BadHostKeyException:
            raise Refused("the server's key is not the one in known_hosts; ssh will say more") from None
        except paramiko.AuthenticationException as error:
            if "timeout" in str(error).lower() or "shut down" in str(error):
                raise Passing("the server does not answer") from None
            raise Refused(
                "the server refuses the login; add your key to ssh-agent, or to ~/.ssh/config"
            ) from None
        except PermissionError:
            raise Refused("the server denies permission") from None
        except paramiko.ssh_exception.NoValidConnectionsError as error:
            raise Passing(cause_of(next(iter(error.errors.values())))) from None
        except (OSError, EOFError, paramiko.SSHException, paramiko.SFTPError) as error:
            if "No authentication methods" in str(error):
                raise Refused(
                    "there is no key to log in with; add one to ssh-agent, or to ~/.ssh/config"
                ) from None
            if type(error) is OSError and error.args == ("Failure",):  # all that version 3 can say
                raise Refused("the server failed; its disk may be full") from None
            self._drop_idle()  # they are likely to have gone the same way
            raise Passing(cause_of(error)) from None
        finally:
            if connection and is_sound and not self._is_closed:
                self._idle.append(connection)
            elif connection:
                connection.client.close()
            self._turns.release()

    def _drop_idle(self) -> None:
        with suppress(IndexError):
            while True:
                self._idle.pop().client.close()


class _Replies(dict[int, tuple[int, Any]]):
    def _async_response(self, kind: int, message: Any, number: int) -> None:
        self[number] = kind, message


def _read(ftp: Any, handle: bytes, start: int, stop: int, note_data: Callable[[], None]) -> bytes:
    """Many requests at once. paramiko's own way takes a thread, and spins on a lost connection."""
    wanted = [(at, min(_STEP, stop - at)) for at in reversed(range(start, stop, _STEP))]
    asked: dict[int, tuple[int, int]] = {}
    replies, pieces = _Replies(), {}
    while wanted or asked:
        while wanted and len(asked) < _IN_FLIGHT:
            at, length = wanted.pop()
            asked[ftp._async_request(replies, CMD_READ, handle, int64(at), length)] = at, length
        ftp._read_response()
        while replies:
            number, (kind, message) = replies.popitem()
            at, length = asked.pop(number)
            if kind == CMD_STATUS:
                ftp._convert_status(message)
            if kind != CMD_DATA or not 0 < len(data := message.get_string()) <= length:
                raise Passing("the server's reply makes no sense")
            pieces[at] = data
            note_data()
            if len(data) < length:  # which the protocol allows
                wanted.append((at + len(data), length - len(data)))
    return b"".join(pieces[at] for at in sorted(pieces))


def _new_file(ftp: Any, path: str) -> Any:
    try:
        return ftp.open(path, "wxb", 0)
    except FileNotFoundError:
        _make_folder(ftp, posixpath.dirname(path))
        return ftp.open(path, "wxb", 0)


def _take_mode(ftp: Any, file: Any, replaced: str) -> None:
    mode = 0o600
    with suppress(FileNotFoundError):
        mode = ftp.stat(replaced).st_mode & 0o777
    with suppress(PermissionError), _unless_unsupported():  # not every server has modes
        file.chmod(mode)


def _make_folder(ftp: Any, path: str) -> None:
    try:
        ftp.mkdir(path, 0o700)
    except FileNotFoundError:
        if (parent := posixpath.dirname(path)) in (path, ""):
            raise
        _make_folder(ftp, parent)
        _make_folder(ftp, path)
    except OSError as error:
        if error.args != ("Failure",):  # another thread may have been quicker
            raise


@contextmanager
def _unless_unsupported() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if "unsupported" not in str(error).lower():
            raise


def _ssh_config(host: str) -> Any:
    config = paramiko.SSHConfig()
    try:
        with suppress(FileNotFoundError), open(os.path.expanduser("~/.ssh/config")) as file:
            config.parse(file)
        return config.lookup(host)
    except (paramiko.SSHException, ValueError):
        raise Refused("paramiko cannot follow ~/.ssh/config") from None


def _add_known_hosts(client: Any, path: str) -> None:
    """Line by line: paramiko gives up on all of a file for one that it cannot follow."""
    with suppress(OSError), open(path, errors="replace") as lines:
        for line in lines:
            with suppress(paramiko.SSHException, paramiko.hostkeys.InvalidHostKey, ValueError):
                if not line.startswith(("#", "@")) and (
                    entry := paramiko.hostkeys.HostKeyEntry.from_line(line.strip())
                ):
                    client.get_host_keys()._entries.append(entry)


def _proxy_command(config: Any, target: str) -> str | None:
    if (jumps := config.get("proxyjump", "none")) == "none":
        return config.get("proxycommand")  # type: ignore[no-any-return]
    before, _, last = jumps.rpartition(",")
    return shlex.join(["ssh", *(["-J", before] if before else []), "-W", target, f"ssh://{last}"])

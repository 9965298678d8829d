"""OpenSSH, for SFTP alone. It is run as inetd would, so that each connection is ours to cut."""

import os
import socket
import subprocess
import threading
from contextlib import suppress
from pathlib import Path

from .process import HOST, program, stop

_CONFIG = """
HostKey {folder}/host_key
AuthorizedKeysFile {home}/.ssh/id_ed25519.pub
PidFile none
StrictModes no
UsePAM yes
PasswordAuthentication no
KbdInteractiveAuthentication no
DisableForwarding yes
Subsystem sftp internal-sftp
ForceCommand internal-sftp -d {home}
"""


class SshServer:
    """A client whose home is `home` knows it, and has the key to log in."""

    def __init__(self, folder: Path) -> None:
        self.home = folder / "home"
        self.is_up = True
        self._folder = folder
        self._sessions: list[tuple[socket.socket, subprocess.Popen[bytes]]] = []
        (self.home / ".ssh").mkdir(parents=True)
        for key in folder / "host_key", self.home / ".ssh/id_ed25519":
            subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key], check=True)
        (folder / "config").write_text(_CONFIG.format(folder=folder, home=self.home))
        if os.geteuid() == 0:
            os.makedirs("/run/sshd", exist_ok=True)
        self._command = [
            program("sshd"),
            "-i",
            "-f",
            str(folder / "config"),
            "-E",
            str(folder / "server.log"),
        ]
        self._listener = socket.create_server((HOST, 0))
        self.port = self._listener.getsockname()[1]
        known = f"[{HOST}]:{self.port} {(folder / 'host_key.pub').read_text()}"
        (self.home / ".ssh/known_hosts").write_text(known)
        self._accepting = threading.Thread(target=self._accept, daemon=True)
        self._accepting.start()

    def cut_connections(self) -> None:
        while self._sessions:
            connection, session = self._sessions.pop()
            with connection, suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)
            stop(session)

    def close(self) -> None:
        self._listener.shutdown(socket.SHUT_RDWR)
        self._accepting.join()
        self._listener.close()
        self.cut_connections()

    def _accept(self) -> None:
        with suppress(OSError):
            while connection := self._listener.accept()[0]:
                if not self.is_up:
                    connection.close()
                    continue
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                ends = connection.fileno()
                self._sessions.append((connection, subprocess.Popen(self._command, stdin=ends, stdout=ends)))

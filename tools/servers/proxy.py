"""Stands between a client and an HTTP server: it counts, delays, and spoils requests as it is told."""

import socket
import threading
import time
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass, field
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from .process import HOST


@dataclass
class Message:
    line: str  # of a request, its method and path; of a reply, its status
    headers: dict[str, str] = field(default_factory=dict)  # with names in lower case
    body: bytes = b""


# Is given a request, and what passes one on. It returns the reply, or None to hang up.
Meddler = Callable[[Message, Callable[[Message], Message]], Message | None]


def pass_on(request: Message, forward: Callable[[Message], Message]) -> Message | None:
    return forward(request)


class Proxy(ThreadingHTTPServer):
    request_queue_size = 256

    def __init__(self, target: int, delay: float = 0.0) -> None:
        super().__init__((HOST, 0), _Handler)
        self.port = self.server_address[1]
        self.delay = delay
        self.meddle: Meddler = pass_on
        self.seen: list[tuple[str, int, int]] = []  # each request's line, and the bytes up and down
        self._target = target
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def forward(self, request: Message) -> Message:
        with closing(HTTPConnection(HOST, self._target, timeout=60)) as server:
            method, path = request.line.split()
            server.request(method, path, request.body or None, request.headers)
            reply = server.getresponse()
            headers = {name.lower(): value for name, value in reply.getheaders()}
            return Message(str(reply.status), headers, reply.read())

    def handle_error(self, request: object, client_address: object) -> None:
        """Clients hang up as they please."""

    def close(self) -> None:
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: Proxy

    def relay(self) -> None:
        headers = {name.lower(): value for name, value in self.headers.items() if name.lower() != "expect"}
        body = self.rfile.read(int(headers.get("content-length", 0)))
        request = Message(f"{self.command} {self.path}", headers, body)
        time.sleep(self.server.delay)
        reply = self.server.meddle(request, self.server.forward)
        self.server.seen.append((request.line, len(body), len(reply.body) if reply else 0))
        if reply:
            self.send_response_only(int(reply.line))
            for name, value in ({"content-length": str(len(reply.body))} | reply.headers).items():
                if name not in ("connection", "transfer-encoding"):
                    self.send_header(name, value)
            self.end_headers()
            self.wfile.write(reply.body)
        if not reply or (
            self.command != "HEAD" and int(reply.headers.get("content-length", 0)) > len(reply.body)
        ):
            self.close_connection = True
            with suppress(OSError):
                self.connection.shutdown(socket.SHUT_RDWR)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay

"""Any web server that serves ranges. It is only read."""

import asyncio
from collections.abc import Iterable
from contextlib import suppress
from http import HTTPStatus
from typing import Any
from urllib.parse import urlsplit

import aiohttp
import fsspec
from fsspec.asyn import get_loop, sync

from ..urls import Url
from .bucket import READ_ONLY, Bucket, Passing, Refused, Reply, cause_of, missing, silence, time_for
from .ranges import OURS_TO_CLOSE, failure, range_header, whole_size


class Web(Bucket):
    is_read_only = True

    def __init__(self, url: Url) -> None:
        self._loop = get_loop()
        try:
            self._url = urlsplit(url.whole)
        except ValueError:  # which may quote the password
            raise Refused("the address is not valid; in a password, write [ and ] as %5B and %5D") from None
        self._fs = fsspec.filesystem(url.scheme, **{**url.options, **OURS_TO_CLOSE})
        self._fs.client_kwargs = {"trust_env": True, **self._fs.client_kwargs}  # proxies and .netrc, as curl
        self._fs.encoded |= "%" in url.whole  # or a signature would be quoted anew
        self._session = sync(self._loop, self._fs.set_session)

    def read(self, name: str, offset: int, length: int) -> Reply:
        try:
            reply: Reply = sync(self._loop, self._get, name, offset, length, timeout=time_for(length))
        except (aiohttp.InvalidURL, aiohttp.TooManyRedirects, ValueError) as error:
            cause_of(error)  # a bad certificate is a ValueError too
            raise Refused("the address is not valid, or redirects without end") from None
        except (aiohttp.ClientError, TimeoutError) as error:
            raise Passing(cause_of(error)) from None
        return reply

    def sizes(self, folder: str) -> dict[str, int]:
        raise Refused(READ_ONLY)

    def write(self, name: str, parts: Iterable[bytes], size: int) -> None:
        raise Refused(READ_ONLY)

    def replace(self, name: str, version: str | None, parts: Iterable[bytes], size: int) -> bool:
        raise Refused(READ_ONLY)

    def remove(self, name: str) -> None:
        raise Refused(READ_ONLY)

    def close(self) -> None:
        with suppress(TimeoutError):
            sync(self._loop, self._session.close, timeout=1)

    async def _get(self, name: str, offset: int, length: int) -> Reply:
        url = self._url._replace(path=f"{self._url.path.rstrip('/')}/{name}") if name else self._url
        options: dict[str, Any] = dict(self._fs.kwargs)
        # A range of a compressed reply would be one of other bytes.
        wanted = {"Range": range_header(offset, length), "Accept-Encoding": "identity"}
        options["headers"] = options.get("headers", {}) | wanted
        options["timeout"] = aiohttp.ClientTimeout(sock_connect=silence(), sock_read=silence())
        async with self._session.get(self._fs.encode_url(url.geturl()), **options) as response:
            status, header = response.status, response.headers.get
            if status in (HTTPStatus.NOT_FOUND, HTTPStatus.GONE):
                raise missing(name)
            if status == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
                return Reply(b"", offset)
            if status not in (HTTPStatus.OK, HTTPStatus.PARTIAL_CONTENT):
                phrase = next((known.phrase for known in HTTPStatus if known == status), "")
                raise failure(status, phrase, header("Retry-After"))
            size = whole_size(header("Content-Range"), response.content_length, offset, length)
            if status == HTTPStatus.OK and response.content_type == "text/html":
                raise Refused("the server sends a web page in place of the file")
            try:
                data = await response.content.readexactly(min(length, size - offset))
            except asyncio.IncompleteReadError as short:
                data = short.partial
            return Reply(data, size, header("ETag") or f"{size} {header('Last-Modified')}")

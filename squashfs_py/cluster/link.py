"""The connection to Dask: which workers are there, and one call on one of them. All of it runs on one event loop."""

import asyncio
import operator
import pkgutil
from collections.abc import Sequence
from contextlib import suppress
from itertools import count
from time import monotonic
from typing import Any
from uuid import uuid4

import dask.config
from dask.utils import parse_timedelta
from distributed import Client

from ..errors import ClusterError
from . import tasks
from .build import MISSING, this_build

_KEPT_DICTIONARIES = 16  # on each worker
_CLOSING_SECONDS = 2.0
_MOST_FETCHES = 32  # each takes a connection


class Lost(Exception):
    """No answer came, for the reason given."""


class Link:
    def __init__(self, address: str) -> None:
        self.address = address
        try:
            self.patience = float(parse_timedelta(dask.config.get("distributed.comm.timeouts.connect")))
        except (ValueError, KeyError, TypeError):
            raise ClusterError(
                "Dask's distributed.comm.timeouts.connect is no time; write it like 30s"
            ) from None
        self._client: Any = None
        self._fetches = asyncio.Semaphore(_MOST_FETCHES)
        self._keys = (f"sqpack-{run}-{number}" for run in [uuid4().hex] for number in count())
        self._heard: dict[str, tuple[float, float]] = {}  # a worker's last heartbeat, by their clock and ours
        self._entries: dict[str, Any] = {}  # Dask's futures of what lies on each worker
        self._dictionaries: dict[str, dict[bytes, Any]] = {}

    @property
    def is_connected(self) -> bool:
        return bool(self._client.status == "running")

    async def open(self) -> None:
        try:
            self._client = Client(self.address, asynchronous=True, set_as_default=False, name="sqpack")  # type: ignore[no-untyped-call]
            await asyncio.wait_for(self._client, self.patience + 1)
        except OSError:
            raise ClusterError(
                f"{self.address}: no Dask scheduler answered in {self.patience:g} s; check the address, or start one"
            ) from None
        except Exception as error:  # Dask has no type for a bad address, setting or reply
            raise ClusterError(
                f"{self.address}: Dask cannot connect ({error or type(error).__name__}); name a scheduler as tcp://HOST:PORT"
            ) from None

    async def close(self) -> None:
        """The scheduler then drops whatever was ours."""
        if self._client is not None:
            with suppress(Exception):
                await asyncio.wait_for(self._client.close(), _CLOSING_SECONDS)

    async def workers(self) -> dict[str, int]:
        """The threads of each that takes work. Dask itself would wait minutes for one that has fallen silent."""
        try:
            listed = (await asyncio.wait_for(self._client.scheduler.identity(), self.patience))["workers"]
        except Exception:
            raise Lost("the Dask scheduler is gone, or does not answer") from None
        now = monotonic()
        self._heard = {
            address: before if (before := self._heard.get(address)) and before[0] == beat else (beat, now)
            for address, beat in ((address, each["last_seen"]) for address, each in listed.items())
        }
        return {
            address: each["nthreads"]
            for address, each in listed.items()
            if each["status"] == "running" and now - self._heard[address][1] < self.patience
        }

    async def call(self, worker: str, message: bytes = b"", dictionaries: Sequence[bytes] = ()) -> Any:
        """What `tasks.serve` returns there."""
        while not self.is_connected:  # `workers` soon says whether that is for good
            await asyncio.sleep(0.1)
        future = None
        try:
            if worker not in self._entries:
                self._entries[worker] = self._submit(worker, pkgutil.resolve_name, tasks.ENTRY)
            held = [self._dictionary(worker, content) for content in dictionaries]
            future = self._submit(worker, operator.call, self._entries[worker], this_build(), message, *held)
            del message
            return await self._result(future)
        except ImportError as error:
            if (error.name or "").startswith(("squashfs_py", "sqcodecs")):
                return tasks.OTHER_BUILD, this_build() | {"squashfs-py": f"{MISSING} that works on a cluster"}
            raise Lost(f"ImportError: {error}") from None
        except Exception as error:
            self.forget(worker)
            raise Lost(str(error) if isinstance(error, Lost) else type(error).__name__) from None
        finally:
            if future is not None:
                future.release()

    def forget(self, worker: str) -> None:
        self._entries.pop(worker, None)
        self._dictionaries.pop(worker, None)

    async def _result(self, future: Any) -> Any:
        """`await future` would try for ever, in a request that it shares: cancelling that can fail all later ones."""
        if error := await future.exception():
            raise error
        async with self._fetches:
            reply = await self._client.scheduler.gather(keys=[future.key])
        if reply["status"] != "OK":
            raise Lost("the scheduler could not fetch its result")
        return reply["data"][future.key]

    def _dictionary(self, worker: str, content: bytes) -> Any:
        kept = self._dictionaries.setdefault(worker, {})  # the latest used last
        kept[content] = kept.pop(content, None) or self._submit(worker, bytes, content)
        if len(kept) > _KEPT_DICTIONARIES:
            del kept[next(iter(kept))]
        return kept[content]

    def _submit(self, worker: str, *call: object) -> Any:
        return self._client.submit(*call, key=next(self._keys), workers=[worker])

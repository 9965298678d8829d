"""One copy at a time. The claim is part of the manifest, so a copy that has lost it cannot commit."""

import hashlib
import os
import threading
import time
from contextlib import suppress

from ...errors import BusyError
from ...host.remote.bucket import Bucket
from ..media import MANIFEST
from .manifest import MAX_SIZE, Claim, Manifest, either_in, first_in

RENEWAL_SECONDS = 60
EXPIRY_SECONDS = 300  # a wrong clock only makes one of two copies fail


class Lease:
    def __init__(self, bucket: Bucket, path: str) -> None:
        self.sent = 0
        self._bucket = bucket
        self._path = path
        self._token = os.urandom(8)
        self._mutex = threading.RLock()
        self._is_over = threading.Event()
        self._is_lost = False
        self._content = self._read()
        self.manifest = Manifest() if self._content is None else either_in(self._content)
        self._refuse_if_held(self.manifest.claim)
        self.change(self.manifest)
        threading.Thread(target=self._renew, name="lease", daemon=True).start()

    def require_held(self) -> None:
        if self._is_lost:
            raise BusyError(f"{self._path}: another copy is writing to it, so this one has changed nothing")

    def change(self, manifest: Manifest) -> None:
        claim = Claim(self._token, _machine(), os.getpid(), int(time.time()))
        self._replace(manifest._replace(claim=claim))

    def end_with(self, manifest: Manifest) -> None:
        with self._mutex:
            self._replace(manifest._replace(claim=Claim()))
            self._is_over.set()

    def close(self) -> None:
        """Where the server cannot be told, the claim runs out."""
        with self._mutex, suppress(OSError, BusyError):
            if not (self._is_over.is_set() or self._is_lost):
                self.end_with(self.manifest)
        self._is_over.set()

    def _renew(self) -> None:
        while not self._is_over.wait(RENEWAL_SECONDS):
            with self._mutex, suppress(OSError, BusyError):
                if not self._is_over.is_set():
                    self.change(self.manifest)

    def _replace(self, manifest: Manifest) -> None:
        """It compares first, for servers that take a condition and ignore it."""
        with self._mutex:
            self.require_held()
            content, version = manifest.twice(), self._bucket.version(MANIFEST)
            found = self._read()
            # A renewal that seemed to fail may have gone through.
            is_ours = found == self._content or (found and either_in(found).claim.token == self._token)
            self._is_lost = not is_ours or not (
                self._bucket.replace(MANIFEST, version, [content], len(content))
                or self._went_through(manifest)
            )
            self.require_held()
            self.manifest, self._content = manifest, content
            self.sent += len(content)

    def _went_through(self, manifest: Manifest) -> bool:
        """Only its reply may have been lost. After a commit, the next copy may have put its claim there by now."""
        found = first_in(self._read() or b"")
        if found and manifest.contents != self.manifest.contents:
            return found.contents == manifest.contents
        return found is not None and found.once() == manifest.once()

    def _read(self) -> bytes | None:
        with suppress(FileNotFoundError):
            return self._bucket.read(MANIFEST, 0, MAX_SIZE).data
        return None

    def _refuse_if_held(self, claim: Claim) -> None:
        left = claim.renewed + EXPIRY_SECONDS - time.time()
        if not 0 < left < 2 * EXPIRY_SECONDS:
            return
        if claim.machine != _machine():
            raise BusyError(
                f"{self._path}: another copy is writing to it, from another machine; "
                f"if that has died, try again in {left:.0f} seconds"
            )
        if _is_running(claim.process):
            raise BusyError(
                f"{self._path}: another copy is writing to it (process {claim.process}); wait for it"
            )


def _machine() -> bytes:
    """The same for all who mean one process by one number."""
    try:
        with open("/proc/sys/kernel/random/boot_id", "rb") as boot:
            return hashlib.sha256(boot.read() + os.readlink(b"/proc/self/ns/pid")).digest()[:8]
    except OSError:
        return os.urandom(8)


def _is_running(process: int) -> bool:
    with suppress(OSError), open(f"/proc/{process}/stat", "rb") as status:
        return not status.read().rpartition(b") ")[2].startswith(b"Z")
    return False

"""Round trips on the user's own data."""

import filecmp
import os
from collections.abc import Iterator
from tempfile import TemporaryDirectory
from typing import NamedTuple

from ..archive.description import Entry
from ..archive.scan import Skip, scan
from ..errors import CodecError, UnavailableCodecError
from ..policy import PROFILES, Policy
from ..registry import CODECS
from .compress import compress
from .decompress import decompress
from .job import Job, Outcome

_POLICIES = {codec.name: Policy(codec=codec) for codec in CODECS} | {
    f"super-compressor, {profile}": Policy(profile) for profile in PROFILES
}
CHECK_COUNT = len(_POLICIES) + 1
_SET_ID = 0o6000  # kept only for the same owner


class Check(NamedTuple):
    name: str
    result: str  # "ok", "failed" or "unavailable"
    size: int = 0
    stored_size: int = 0
    problem: str = ""


def run_checks(file: str, directory: str, jobs: int | None, skip: Skip) -> Iterator[Check]:
    """Try each algorithm and profile on `file`, then the archive on `directory`. Neither is changed."""
    for name, policy in _POLICIES.items():
        yield _round_trip(name, file, Job(policy, jobs))
    yield _round_trip("archive", directory, Job(jobs=jobs, skip=skip))


def _round_trip(name: str, source: str, job: Job) -> Check:
    unread: set[bytes] = set()

    def skip(error: OSError) -> None:
        unread.add(os.path.relpath(os.fsencode(error.filename), os.fsencode(source)))
        job.skip(error)

    with TemporaryDirectory(prefix="sqz-") as scratch:
        packed, restored = os.path.join(scratch, "packed.sq"), os.path.join(scratch, "restored")
        try:
            made = compress(source, packed, job._replace(skip=skip))
            read = decompress(packed, restored, job)
        except UnavailableCodecError as error:
            return Check(name, "unavailable", problem=str(error))
        except CodecError as error:
            return Check(name, "failed", problem=str(error))
        if made.header.is_directory:
            problem = _compare_trees(os.fsencode(source), os.fsencode(restored), unread)
        else:
            problem = _compare_files(source, restored) or _compare_signatures(made, read, job.policy)
    return Check(name, "failed" if problem else "ok", made.size, made.stored_size, problem)


def _compare_files(original: str, restored: str) -> str:
    filecmp.clear_cache()
    return "" if filecmp.cmp(original, restored, shallow=False) else f"{original} came back different"


def _compare_signatures(made: Outcome, read: Outcome, policy: Policy) -> str:
    expected = policy.codec.name if policy.codec else made.tally.algorithm
    if (read.header, read.tally.algorithm) == (made.header, expected):
        return ""
    return f"it is signed {read.tally.algorithm} and {os.fsdecode(read.header.name)}"


def _compare_trees(original: bytes, restored: bytes, unread: set[bytes]) -> str:
    wanted, found = (
        {entry.path: entry for entry in scan(root, lambda error: None)[0]} for root in (original, restored)
    )
    for path in sorted(wanted.keys() | found.keys()):
        entry = wanted.get(path)
        if path in unread or (entry and entry.is_hard_link and entry.target in unread):
            continue
        first, second = (os.fsdecode(os.path.join(root, path)) for root in (original, restored))
        if not entry or path not in found or _kept(entry) != _kept(found[path]):
            return f"{first} did not come back with its kind, mode, time and link"
        if entry.has_content and (problem := _compare_files(first, second)):
            return problem
    return ""


def _kept(entry: Entry) -> tuple[int, int, bytes]:
    return entry.attributes.mode & ~_SET_ID, entry.attributes.mtime_ns, entry.target

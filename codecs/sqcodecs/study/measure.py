"""Runs the algorithms. One at a time, and in CPU seconds, so that other work does not skew the speeds."""

import os
from collections.abc import Callable, Sequence
from time import process_time
from typing import NamedTuple

from ..algorithms import jpeg
from ..errors import CodecError, UnavailableCodecError
from ..registry import Codec
from .sample import Sample

_CLOCK_STEP = 1e-6


class Result(NamedTuple):
    algorithm: str
    stored_size: int
    ratio: float
    compress_speed: float  # MB of the original in each CPU second
    decompress_speed: float
    wins: int  # files for which it is the smallest; a tie goes to the lower id


class KindReport(NamedTuple):
    kind: str
    files: int
    size: int
    sampled_files: int
    sampled_size: int
    results: list[Result]  # the smallest first


class _Run(NamedTuple):
    stored_size: int
    compress_time: float
    decompress_time: float


def is_available(codec: Codec) -> bool:
    """Also loads the algorithm, so that no measurement includes that."""
    try:
        codec.decode(codec.encode(b"warm up"), 7)
    except UnavailableCodecError:
        return False
    return True


def measure(sample: Sample, codecs: Sequence[Codec], advance: Callable[[int], None]) -> KindReport:
    runs: list[list[_Run]] = []
    size = 0
    for piece in sample.pieces:
        data = piece.read()
        runs.append([_run(codec, data, piece.path) for codec in codecs])
        size += len(data)
        advance(piece.size)
    winners = [min(range(len(codecs)), key=lambda index: each[index].stored_size) for each in runs]
    results = []
    for index, codec in enumerate(codecs):
        stored_size = sum(each[index].stored_size for each in runs)
        compress_time = sum(each[index].compress_time for each in runs)
        decompress_time = sum(each[index].decompress_time for each in runs)
        speeds = (size / 1e6 / max(seconds, _CLOCK_STEP) for seconds in (compress_time, decompress_time))
        ratio = size / max(stored_size, 1)
        results.append(
            Result(codec.name, stored_size, ratio, next(speeds), next(speeds), winners.count(index))
        )
    results.sort(key=lambda result: result.stored_size)
    return KindReport(sample.kind, sample.files, sample.size, len(runs), size, results)


def _clock() -> float:
    return process_time() + jpeg.cpu_seconds()


def _run(codec: Codec, data: bytes, path: bytes) -> _Run:
    start = _clock()
    payload = codec.encode(data)
    middle = _clock()
    restored = codec.decode(payload, len(data))
    end = _clock()
    if restored != data:
        raise CodecError(f"{os.fsdecode(path)}: {codec.name} did not give it back; please report this")
    return _Run(len(payload), middle - start, end - middle)

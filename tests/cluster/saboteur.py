"""Preloaded into each worker. It notes every call, and acts out the fault that a file beside it names."""

import asyncio
import os
import signal
import time
from pathlib import Path

from sqcodecs.choose.chooser import propose
from sqcodecs.encoded import decode
from sqcodecs.errors import UnavailableCodecError
from squashfs_py.cluster import tasks
from squashfs_py.cluster.build import this_build

FAULT, CALLS = (Path(f"{os.getpid()}.{kind}") for kind in ("fault", "calls"))


def fault(call=None):
    if call:
        with CALLS.open("a") as calls:
            print(call, file=calls)
    return FAULT.read_text() if FAULT.exists() else ""


def faulty_propose(data, policy, *rest):
    match fault(f"encode {policy.name} {len(data)}"):
        case "die":
            os.kill(os.getpid(), signal.SIGKILL)
        case "freeze":
            os.kill(os.getpid(), signal.SIGSTOP)
        case "raise":
            raise MemoryError
        case "misread":
            data = data[:-1] + b"?"
    while fault() == "stall" and b"STALL" in data:
        fault("stalled")
        time.sleep(0.02)
    encoded, used = propose(data, policy, *rest)
    return encoded._replace(codec=20) if fault() == "malform" else encoded, used


def faulty_decode(encoded, size, context):
    data = decode(encoded, size, context)
    if fault(f"check {size}") == "misread":  # so that it would pass its own work
        return data[:-1] + b"."
    if fault() == "lack":
        raise UnavailableCodecError("not installed")
    return data[::-1] if fault() == "miscall" else data


def faulty_delivery(deliver):
    async def get_data(comm, **request):
        while fault() == "withhold":
            await asyncio.sleep(0.02)
        if fault() == "hang up":
            comm.abort()
        return await deliver(comm, **request)

    return get_data


def dask_setup(worker):
    worker.handlers["get_data"] = faulty_delivery(worker.handlers["get_data"])
    kept = tasks._kept_dictionary
    tasks.propose, tasks.decode = faulty_propose, faulty_decode
    tasks.this_build = lambda: this_build() | ({"zstd": "1.4.0"} if fault() == "old zstd" else {})
    tasks._kept_dictionary = lambda content: kept(content[:-64] + bytes(64) if fault() == "rot" else content)

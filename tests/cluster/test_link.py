"""Results that a worker has made, but does not deliver."""

import sys

from tests.support import run

# In a process of its own, since Dask leaves threads and handlers behind.
CALLER = """
import asyncio, sys
from pathlib import Path
from squashfs_py.cluster.link import Link, Lost

async def main(address, *faults):
    link = Link(address)
    await link.open()
    for fault in faults:
        Path(fault).write_text("withhold")
    worker = min(await link.workers())
    calls = []
    for _ in range(8):  # more than Dask fetches at once
        calls.append(asyncio.create_task(link.call(worker)))
        while sum(state.status == "finished" for state in link._client.futures.values()) <= len(calls):
            await asyncio.sleep(0.01)
    for call in calls:
        call.cancel()
    await asyncio.wait(calls)
    for words in "", "hang up":
        for fault in faults:
            Path(fault).write_text(words)
        try:
            print(await link.call(worker))
        except Lost as lost:
            print(lost)
    await link.close()

asyncio.run(main(*sys.argv[1:]))
"""


def test_they_neither_spoil_later_calls_nor_are_awaited_for_ever(cluster):
    faults = [cluster.folder / f"{worker.pid}.fault" for worker in cluster.workers]
    said = run(sys.executable, "-c", CALLER, cluster.address, *faults, timeout=60).stdout
    assert said.splitlines() == ["('done', [])", "the scheduler could not fetch its result"]

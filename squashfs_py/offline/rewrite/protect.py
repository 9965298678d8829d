"""The job `protect`."""

from contextlib import suppress
from typing import Any

from ...errors import DamagedError, StoreError
from ...host.parity.healing import pack_object
from ...host.parity.percent import DEFAULT_PERCENT, MAX_PERCENT
from ...host.space import is_full
from ...store import layout
from ...store.writable import WritableStore
from ..site import Site


def protect(store: WritableStore, arguments: dict[str, Any], site: Site) -> dict[str, Any]:
    """Takes `percent`. Without it the store keeps its own, or gets the default if it has none."""
    percent = arguments.get("percent")
    if percent is None:
        percent = store.parity_percent or DEFAULT_PERCENT
    if type(percent) is not int or not 0 <= percent <= MAX_PERCENT:
        raise StoreError(f"parity is a whole percent from 0 to {MAX_PERCENT}")

    def total() -> int:
        size = 0
        for number in store.packs.numbers():
            with suppress(DamagedError):
                size += store.backend.size(number)
        return size

    before = layout.size_on_disk(store.path)
    store.set_parity(percent)
    store.commit()
    try:
        with site.progress("protecting", total) as advance:
            store.protection.run(advance, thorough=True)
    except OSError as error:
        if not (percent and is_full(error)):
            raise
        way_out = "free some room, or drop the old parity first with --parity 0, and run this again"
        raise OSError(
            error.errno, f"{error.strerror}, so not all has {percent}% parity; {way_out}", store.path
        ) from None
    site.finish()
    store.protection.run()
    return {
        "parity_percent": percent,
        "bytes_before": before,
        "bytes_after": layout.size_on_disk(store.path),
        "healed": [{"file": name, "sectors": count} for name, count in store.parity.findings.mended.items()],
        "beyond_parity": list(map(pack_object, sorted(store.parity.beyond_healing))),
    }

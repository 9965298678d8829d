"""`user.sq.counters`: what the daemon has done so far."""

from collections.abc import Mapping

from ..vfs.filesystem import Vfs


def counters(vfs: Vfs, messages: Mapping[str, int]) -> bytes:
    import json

    used = {name: count for name, count in messages.items() if count}
    return json.dumps({"decoded_chunks": vfs.store.decoder.decoded_chunks, "messages": used}).encode()

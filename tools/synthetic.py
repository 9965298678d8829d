"""Seeded stand-ins for the kinds of data that no pinned package ships."""

import itertools
import json
import random
import time
from collections.abc import Iterator

_START = 1_700_000_000
_SECTIONS = ("products", "orders", "users", "search", "cart", "reviews", "images", "sessions")
_AGENTS = (
    "Mozilla/5.0 (X11; Linux x86_64; rv:{}.0) Gecko/20100101 Firefox",
    "Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 Chrome/{}.0.0.0 Safari/537.36",
    "Mozilla/5.0 (iPhone; CPU iPhone OS 17_1 like Mac OS X) AppleWebKit/605.1.15 Mobile/15E{}",
    "shop-app/3.{} okhttp/4.12.0",
)


def _requests(rng: random.Random) -> Iterator[tuple[float, str, str, str, int, int]]:
    """Yield (time, address, agent, path, status, size), with a few popular clients and pages."""
    clients = [
        (".".join(map(str, rng.randbytes(4))), rng.choice(_AGENTS).format(rng.randrange(110, 125)))
        for _ in range(3000)
    ]
    pages = [
        (f"/{rng.choice(_SECTIONS)}/{rng.randrange(10**6)}", int(rng.lognormvariate(8, 1.2)))
        for _ in range(20000)
    ]
    now = float(_START)
    while True:
        address, agent = clients[int(len(clients) * rng.random() ** 3)]
        for _ in range(1 + int(rng.expovariate(0.4))):
            now += rng.expovariate(8)
            path, size = pages[int(len(pages) * rng.random() ** 4)]
            status = rng.choices((200, 304, 302, 404, 500), (85, 8, 3, 3, 1))[0]
            yield now, address, agent, path, status, size if status == 200 else 0


def access_log(seed: int) -> Iterator[str]:
    """Endless lines of a web server's log."""
    for now, address, agent, path, status, size in _requests(random.Random(seed)):
        stamp = time.strftime("%d/%b/%Y:%H:%M:%S", time.gmtime(now))
        yield f'{address} - - [{stamp} +0000] "GET {path} HTTP/1.1" {status} {size} "-" "{agent}"\n'


def service_log(seed: int) -> Iterator[str]:
    """Endless lines of an application's log."""
    rng = random.Random(seed)
    for now, address, _, path, status, size in _requests(rng):
        stamp = time.strftime("%Y-%m-%d %H:%M:%S", time.gmtime(now))
        source = f"{stamp}.{int(now % 1 * 1000):03} [worker-{rng.randrange(8)}] {rng.getrandbits(32):08x}"
        took = rng.lognormvariate(3, 0.8)
        if status == 500:
            yield f"{source} ERROR shop.db: query for {path} timed out after {took * 100:.0f} ms\n"
        elif status == 404:
            yield f"{source} WARN shop.router: no route for {path}, asked by {address}\n"
        else:
            yield f"{source} INFO shop.views: served {path} ({size} bytes) in {took:.1f} ms\n"


def json_events(seed: int) -> Iterator[str]:
    """Endless JSON lines, as an analytics export has them."""
    rng = random.Random(seed)
    for number, (now, address, _, path, status, size) in enumerate(_requests(rng)):
        event = {
            "id": number,
            "time": round(now, 3),
            "client": {"address": address, "signed_in": address < "2"},
            "request": {"path": path, "status": status, "bytes": size},
            "timings_ms": [round(rng.lognormvariate(2, 1), 1) for _ in range(rng.randrange(1, 4))],
            "tags": sorted(rng.sample(_SECTIONS, rng.randrange(3))),
        }
        yield json.dumps(event) + "\n"


def take(lines: Iterator[str], size: int) -> bytes:
    """Join whole lines until they hold at least `size` bytes."""
    text = bytearray()
    while len(text) < size:
        text += "".join(itertools.islice(lines, 16)).encode()
    return bytes(text)

"""The size of a store, and the time to pack it, at each profile."""

import shutil
from collections.abc import Iterator
from functools import partial

from tools.bench.packers import DWARFS, GZIP_IMAGE, PROFILES, TAR_XZ, XZ_IMAGE, ZSTD_IMAGE, size_of
from tools.bench.rows import OURS, Row
from tools.bench.workbench import Workbench

# For each profile, pairs of a peer and the most that we may take as a multiple of it.
SIZE_WITH_VERSIONS = {
    "fast": [(GZIP_IMAGE, 0.75)],
    "default": [(XZ_IMAGE, 0.80)],
    "small": [(XZ_IMAGE, 0.55)],
    "max": [(XZ_IMAGE, 0.55), (TAR_XZ, 1.0)],
}
SIZE_ELSEWHERE = {
    "fast": [(GZIP_IMAGE, 1.05)],
    "default": [(GZIP_IMAGE, 0.92)],
    "small": [(XZ_IMAGE, 1.0)],
    "max": [(XZ_IMAGE, 0.90), (TAR_XZ, 1.0)],
}
TIME = {
    "fast": [(GZIP_IMAGE, 1.25)],
    "default": [(XZ_IMAGE, 0.75)],
    "small": [(XZ_IMAGE, 1.0)],
    "max": [(XZ_IMAGE, 5.0)],
}
MOST_BYTES = {
    "default": {"django": 4.7e6, "stdlib": 9.9e6},
    "small": {"django": 3.9e6, "stdlib": 8.7e6},
    "max": {"django": 2.9e6, "stdlib": 7.3e6},
}
CITED_DWARFS = "DwarFS 0.15.3, measured elsewhere"
CITED_SIZES = {"django": 4.09e6, "stdlib": 8.93e6}


def profile_beside_peers(profile: str, bench: Workbench) -> Iterator[Row]:
    is_django = bench.corpus == "django"
    is_headline = is_django and profile == "default"
    sizes = (SIZE_WITH_VERSIONS if is_django else SIZE_ELSEWHERE)[profile]
    times = TIME[profile] + ([(GZIP_IMAGE, 3.0)] if is_headline else [])
    peers = [peer for peer, _ in sizes + times]
    if bench.limits and profile == "default":
        peers.append(ZSTD_IMAGE)
    if profile == "small" and shutil.which(DWARFS):
        peers.append(DWARFS)
    packs = bench.packed(bench.tree, *dict.fromkeys([profile, *peers]))

    ours, title = packs[profile], f"{bench.corpus} at `{profile}`"
    for peer, limit in sizes:
        yield Row(f"{title}: size", "bytes", {OURS: ours.size, peer: packs[peer].size}, limit, peer)
    for peer, limit in times:
        yield Row(f"{title}: time", "seconds", {OURS: ours.seconds, peer: packs[peer].seconds}, limit, peer)
    if most := MOST_BYTES.get(profile, {}).get(bench.corpus):
        yield Row(f"{title}: size", "bytes", {OURS: ours.size}, most)
    if DWARFS in peers:
        yield Row(f"{title}: size", "bytes", {OURS: ours.size, DWARFS: packs[DWARFS].size}, 1.0, DWARFS)
    elif profile == "small" and (cited := CITED_SIZES.get(bench.corpus)):
        yield Row(f"{title}: size", "bytes", {OURS: ours.size, CITED_DWARFS: cited}, 1.0, CITED_DWARFS)
    if is_headline:
        index = bench.image(bench.tree, profile) / "index.db"
        yield Row(f"{title}: size of the index", "bytes", {OURS: size_of(index)}, 0.5e6)


EXPERIMENTS = {profile: partial(profile_beside_peers, profile) for profile in PROFILES}

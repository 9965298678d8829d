"""`--scheduler` and `--batch`."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING

from sqcodecs import console
from sqcodecs.policy import Policy

from ..errors import ClusterError

if TYPE_CHECKING:
    from sqcodecs.choose.orders import Encoders

_SMALLEST_BATCH, _LARGEST_BATCH = 1 << 20, 1 << 30  # more could overflow the index of sketches
_BATCHES_ON_THEIR_WAY = 4  # a block travels with its bases


def add_arguments(parser: console.Parser) -> None:
    parser.add_argument(
        "--scheduler",
        type=_address,
        metavar="ADDRESS",
        help="encode on the Dask cluster at tcp://HOST:PORT, which sees the plain content",
    )
    parser.add_argument(
        "--batch",
        type=_batch_size,
        metavar="SIZE",
        help="encode this much at a time (default: 64M); more takes memory, and feeds more cores",
    )


def _address(text: str) -> str:
    from urllib.parse import urlsplit

    address = text.strip() if "://" in text else f"tcp://{text.strip()}"
    try:
        parts = urlsplit(address)
        if parts.hostname and parts.port and parts.username is None and not parts.scheme.startswith("http"):
            return address
    except ValueError:
        pass
    raise argparse.ArgumentTypeError("give the address that the scheduler prints, such as tcp://head:8786")


def _batch_size(text: str) -> int:
    try:
        size = console.parse_size(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    if not _SMALLEST_BATCH <= size <= _LARGEST_BATCH:
        raise argparse.ArgumentTypeError(f"{text!r} is out of range; give a size from 1M to 1G")
    return size


@contextmanager
def connected(prog: str, address: str, policy: Policy, batch: int) -> Iterator["Encoders"]:
    import logging
    import warnings

    from ..store.format.policy_ids import chunk_shift_for, policy_id_of

    try:
        from ..cluster.encoders import connect
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] not in ("dask", "distributed"):
            raise
        raise ClusterError("--scheduler needs the package distributed; install squashfs-py[dask]") from None
    logging.disable()  # we say in one line what Dask would say in many
    warnings.filterwarnings("ignore", module=r"distributed\.")
    with connect(address, _BATCHES_ON_THEIR_WAY * batch, partial(console.warn, prog)) as cluster:
        shift = chunk_shift_for(policy_id_of(policy))
        if (fed := -(-batch >> shift)) < cluster.threads and batch < _LARGEST_BATCH:
            enough = min(cluster.threads << shift, _LARGEST_BATCH) >> 20
            busy = f"{fed} of the cluster's {cluster.threads} threads busy"
            console.warn(prog, f"large files will keep only {busy}; try --batch {enough}M")
        yield cluster

"""What a worker is asked, and what it does. A task is a pure function, so any worker can do it again."""

import pickle
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from blake3 import blake3

from sqcodecs.choose.chooser import propose
from sqcodecs.choose.contest import Choice
from sqcodecs.choose.orders import Order, Stored
from sqcodecs.context import Context, Dictionary
from sqcodecs.encoded import Encoded, decode
from sqcodecs.errors import CodecError
from sqcodecs.registry import CODECS

from .build import Build, this_build

ENTRY = f"{__name__}:serve"
DONE, FAILED, OTHER_BUILD = "done", "failed", "other build"  # every release must keep the last, and `serve`
_CODEC_IDS = frozenset(codec.id for codec in CODECS)

_Answer = tuple[
    int, int, bytes, bool, bool
]  # an `Encoded`, and whether it used the dictionary, and the bases
_kept_dictionary = lru_cache(4)(Dictionary)  # zstd's tables hang on the object


class Task(NamedTuple):
    """One call of `function` for each item. Every call gets its context first."""

    function: Callable[..., Any]
    items: Sequence[tuple[Context, tuple[Any, ...]]]
    work: int  # bytes of content

    @property
    def dictionaries(self) -> list[bytes]:
        """They travel apart, once to each worker."""
        return list(
            dict.fromkeys(context.dictionary.content for context, _ in self.items if context.dictionary)
        )

    @property
    def size(self) -> int:
        """About that of the message, which holds a shared base once."""
        return self.work + sum(
            {id(base): len(base) for context, _ in self.items for base in context.bases}.values()
        )

    def message(self) -> bytes:
        """Dask sees only bytes, so the scheduler needs none of our code."""
        numbers = {content: number for number, content in enumerate(self.dictionaries)}
        calls = [
            (dictionary and numbers[dictionary.content], bases, arguments)
            for (dictionary, bases), arguments in self.items
        ]
        return pickle.dumps((self.function, calls))


def serve(build: Build, message: bytes = b"", *dictionaries: bytes) -> tuple[str, Any]:
    """Runs on a worker. It raises nothing, since Dask would log the arguments, which are people's files."""
    try:
        if build != this_build():
            return OTHER_BUILD, this_build()
        if not message:
            return DONE, []
        function, calls = pickle.loads(message)
        return DONE, [
            function(Context(None if at is None else _kept_dictionary(dictionaries[at]), bases), *arguments)
            for at, bases, arguments in calls
        ]
    except Exception as error:
        return FAILED, f"{type(error).__name__}: {error}".removesuffix(": ")


def encoding(orders: Sequence[Order]) -> Task:
    items = [(order.offered, tuple(order._replace(offered=Context()))) for order in orders]
    return Task(_encode, items, sum(len(order.data) for order in orders))


def _encode(offered: Context, *order: Any) -> _Answer:
    encoded, used = propose(*Order(*order)._replace(offered=offered))
    return *encoded, used.dictionary is not None, bool(used.bases)


def choices_from(answers: object, orders: Sequence[Order]) -> list[Choice] | None:
    """Our own context goes with each payload. None unless each answer has the form of one to its order."""
    if not isinstance(answers, list | tuple) or len(answers) != len(orders):
        return None
    choices = []
    for answer, order in zip(answers, orders, strict=True):
        match answer:
            case (int(codec), int(filter_id), bytes(payload), bool(has_dictionary), bool(has_bases)) if (
                codec in _CODEC_IDS and len(payload) <= len(order.data)
            ):
                dictionary, bases = order.offered
                used = Context(dictionary if has_dictionary else None, bases if has_bases else ())
                choices.append((Encoded(codec, filter_id, payload), used))
            case _:
                return None
    return choices


def checking(claims: Sequence[tuple[Choice, bytes]]) -> Task:
    """The worker does not get the content, so only decoding can give it the `proof`."""
    items = [(context, (encoded, len(data))) for (encoded, context), data in claims]
    return Task(_check, items, sum(len(data) for _, data in claims))


def _check(context: Context, encoded: Encoded, size: int) -> bytes:
    return proof(_decode(context, encoded, size), context)


def decoding(blocks: Sequence[Stored]) -> Task:
    items = [(context, (encoded, size)) for encoded, size, context in blocks]
    return Task(_decode, items, sum(block.size for block in blocks))


def _decode(context: Context, encoded: Encoded, size: int) -> bytes:
    try:
        return decode(encoded, size, context)
    except CodecError:  # the coordinator then tries, and judges it as a local run would
        return b""


def proof(data: bytes, context: Context) -> bytes:
    """It covers the dictionary, since a worker's copy serves it for both encoding and checking."""
    return blake3(data).update(context.dictionary.content if context.dictionary else b"").digest()

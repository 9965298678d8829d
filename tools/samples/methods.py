"""Content under every codec and filter, picked here, since the chooser would pass over most of them."""

from collections.abc import Iterator

from sqcodecs import filters
from sqcodecs.encoded import Encoded, encode
from sqcodecs.filters import Filter
from sqcodecs.registry import CODECS, by_name

from . import content


def filtered() -> list[tuple[Filter, bytes, bytes]]:
    """Each filter, with content that it is for, and a base for that."""
    sound, counters = b"\7" + content.sound(400), content.counters(400)
    return [
        (filters.x86(), content.noise(37) + content.x86(250), content.x86(250)),
        (filters.arm64(), content.noise(40) + content.arm64(130), content.arm64(130)),
        (filters.delta(4, 2, 2, 1), sound, content.revised(sound, 1)),
        (filters.planes(4), counters, content.revised(counters, 2)),
        (filters.gettext(), content.catalogue(1), content.catalogue(2)),
    ]


def without_context() -> Iterator[tuple[str, str, bytes, Encoded]]:
    """The method's name, the kind of content, the content and its encoding."""
    kinds = {
        "text": content.prose(2000),
        "sound": content.sound(400) + b"\1",
        "counters": content.counters(300),
        "code": content.x86(200),
        "byte": b"!",
    }
    for codec in CODECS:
        for kind, data in kinds.items():
            yield codec.name, kind, data, encode(data, codec)
    for each, data, _ in filtered():
        for name in "raw", "lzma":
            yield each.name, name, data, encode(data, by_name(name), filter=each)

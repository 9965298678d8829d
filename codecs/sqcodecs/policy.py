"""What a user may ask for: a profile, under which the chooser picks, or one algorithm by name."""

from typing import NamedTuple

from .errors import UnknownCodecError
from .registry import CODECS, Codec

PROFILES = ("fast", "default", "max", "small")  # a new one goes last, as programs may index this


class Policy(NamedTuple):
    profile: str = "default"
    codec: Codec | None = None  # when set, the profile only says how hard that algorithm tries

    @property
    def name(self) -> str:
        return self.codec.name if self.codec else self.profile


_POLICIES = {name: Policy(name) for name in PROFILES} | {codec.name: Policy(codec=codec) for codec in CODECS}


def parse_policy(text: str) -> Policy:
    """Read the name of a profile or of an algorithm, in any case."""
    try:
        return _POLICIES[text.strip().lower()]
    except KeyError:
        from .suggest import unknown

        raise UnknownCodecError(unknown("profile or algorithm", text, _POLICIES)) from None

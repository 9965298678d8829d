"""A policy id is a policy as one byte: under which profile, or named algorithm, a record was encoded."""

from sqcodecs.encoded import SLICE
from sqcodecs.errors import UnknownCodecError
from sqcodecs.policy import Policy
from sqcodecs.registry import by_id

from ...errors import UnsupportedError
from ...index.features import CONTAINERS, GROUPS, PATCHES

DRAFT = 0  # encoded in haste, to be encoded again
FAST, DEFAULT, MAX, SMALL = 1, 2, 3, 4
PROFILE_NAMES = {FAST: "fast", DEFAULT: "default", SMALL: "small", MAX: "max"}  # the quickest to read first
_PROFILE_IDS = {name: policy_id for policy_id, name in PROFILE_NAMES.items()}
_RANKS = {policy_id: rank for rank, policy_id in enumerate(PROFILE_NAMES)}
NAMED = 16  # plus the codec id
PATCH = 21  # in place of a codec's id; see `patch`
QUICK_CODECS = frozenset({0, 1, 2, SLICE})  # raw, zstd, lz4
CONTAINER_CODECS = frozenset({16, 17})  # jpeg and recipes
CODEC_FEATURES = dict.fromkeys(CONTAINER_CODECS, CONTAINERS) | {SLICE: GROUPS, PATCH: PATCHES}

# `Inode.policy` is a policy id, or 0 for none, with this bit if it was set on that inode rather than inherited.
EXPLICIT = 256

# In the effort of an unsettled inode.
EVERY_CHUNK = 0  # the file's policy has changed, so not only its drafts are due
FOLDER = 128  # added for a folder, whose policy is yet to be passed down


def policy_id_of(policy: Policy) -> int:
    return NAMED + policy.codec.id if policy.codec else effort_of(policy)


def effort_of(policy: Policy) -> int:
    return _PROFILE_IDS[policy.profile]


def policy_of(policy_id: int, effort: int = DEFAULT) -> Policy:
    """The policy of a policy id other than DRAFT. `effort` says how hard a named algorithm tries."""
    try:
        if policy_id >= NAMED:
            return Policy(PROFILE_NAMES[effort], by_id(policy_id - NAMED))
        return Policy(PROFILE_NAMES[policy_id])
    except (KeyError, UnknownCodecError):
        raise UnsupportedError(f"policy {policy_id} is from a later release; upgrade squashfs-py") from None


def all_due_under(policy_id: int, effort: int) -> tuple[int, int]:
    """For `Transaction.set_due`. A named algorithm always takes every chunk."""
    return policy_id, effort if policy_id >= NAMED else EVERY_CHUNK


def is_slow(policy_id: int) -> bool:
    """Whether decoding a chunk may take seconds."""
    return policy_id not in (DRAFT, FAST, DEFAULT, SMALL) and policy_id - NAMED not in QUICK_CODECS


def reads_as_quickly(policy_id: int, other: int) -> bool:
    """Of two profiles, or of a policy id and itself."""
    return policy_id == other or _RANKS[policy_id] < _RANKS[other]


def chunk_shift_for(policy_id: int) -> int:
    return 22 if policy_id == MAX else 20

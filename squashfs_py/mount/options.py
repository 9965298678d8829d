"""What follows `-o`."""

from typing import NamedTuple

from sqcodecs.console import parse_size
from sqcodecs.errors import CodecError
from sqcodecs.policy import PROFILES, Policy
from sqcodecs.registry import by_name

from ..store.store import DEFAULT_CACHE

DRIVERS = ("auto", "kernel", "fusepy")
MIN_CACHE = 1 << 20

_SWITCHES = {
    "ro": ("read_only", True),
    "rw": ("read_only", False),
    "allow_other": ("allow_other", True),
    "list_info": ("list_info", True),
    "nonempty": ("nonempty", True),
    "trusted": ("trusted", True),
    "nosuid": ("nosuid", True),
    "nodev": ("nodev", True),
    "noexec": ("noexec", True),
    "exec": ("noexec", False),
    "sync": ("sync", True),
    "async": ("sync", False),
    "dirsync": ("sync", True),
}
# What mount(8) and fstab pass along. `mount -t fuse.X` adds suid and dev unasked, so they cannot count as consent.
_IGNORED = frozenset(
    "comment defaults auto noauto user nouser users owner group nofail _netdev suid dev silent loud "
    "default_permissions acl user_xattr atime noatime relatime norelatime strictatime nostrictatime "
    "nodiratime diratime lazytime nolazytime".split()
)
_VALUED = ("profile", "codec", "cache", "log", "driver")


class MountOptions(NamedTuple):
    policy: Policy = Policy()
    cache: int = DEFAULT_CACHE
    driver: str = "auto"
    log: str = ""
    read_only: bool = False
    allow_other: bool = False
    list_info: bool = False
    nonempty: bool = False
    trusted: bool = False  # honour setuid bits and device files
    nosuid: bool = False
    nodev: bool = False
    noexec: bool = False
    sync: bool = False

    def kernel_options(self, store: str) -> list[str]:
        """Those that both drivers hand to the kernel."""
        switches = {
            "ro": self.read_only,
            "allow_other": self.allow_other,
            "noexec": self.noexec,
            "sync": self.sync,
            "suid" if self.trusted and not self.nosuid else "nosuid": True,
            "dev" if self.trusted and not self.nodev else "nodev": True,
        }
        escaped = store.replace("\\", "\\\\").replace(",", "\\,")
        fixed = ["default_permissions", "noatime", "subtype=sqmount", f"fsname={escaped}"]
        return fixed + [name for name, wanted in switches.items() if wanted]


def parse_options(lists: list[str]) -> MountOptions:
    """Raises ValueError with a message for the user."""
    options = MountOptions()
    for word in filter(None, map(str.strip, ",".join(lists).split(","))):
        name, has_value, value = (part.strip() for part in word.partition("="))
        name = name.lower()
        if name in _IGNORED or name.startswith("x-"):
            continue
        if name == "remount":
            raise ValueError("remount is not supported; unmount, then mount again with the new options")
        if name in _SWITCHES:
            if has_value:
                raise ValueError(f"mount option {name!r} takes no value; write it alone")
            field, setting = _SWITCHES[name]
            options = options._replace(**{field: setting})  # type: ignore[arg-type]
        elif name not in _VALUED:
            raise ValueError(_unknown("mount option", name, [*_SWITCHES, *_VALUED]))
        elif not value:
            raise ValueError(f"mount option {name!r} needs a value; write {name}=VALUE")
        else:
            options = _with_value(options, name, value)
    return options


def _with_value(options: MountOptions, name: str, value: str) -> MountOptions:
    if name == "log":
        return options._replace(log=value)
    if name == "cache":
        if (size := parse_size(value)) < MIN_CACHE:
            raise ValueError(f"cache={value} is too small; give at least 1M")
        return options._replace(cache=size)
    if name == "codec":
        try:
            return options._replace(policy=options.policy._replace(codec=by_name(value)))
        except CodecError as error:
            raise ValueError(str(error)) from None
    choices = DRIVERS if name == "driver" else PROFILES
    if value.lower() not in choices:
        raise ValueError(_unknown(name, value, list(choices)))
    if name == "driver":
        return options._replace(driver=value.lower())
    return options._replace(policy=options.policy._replace(profile=value.lower()))


def _unknown(kind: str, typed: str, choices: list[str]) -> str:
    from sqcodecs.suggest import unknown

    return unknown(kind, typed, choices)

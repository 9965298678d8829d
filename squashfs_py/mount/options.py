"""What follows `-o`."""

import re
from typing import NamedTuple

from sqcodecs.console import parse_size
from sqcodecs.errors import CodecError
from sqcodecs.policy import PROFILES, Policy
from sqcodecs.registry import by_name

from ..host.parity.percent import parse_percent
from ..store.store import DEFAULT_CACHE
from ..vfs.owner import AS_STORED, Owner

DRIVERS = ("auto", "kernel", "fusepy")
MIN_CACHE = 1 << 20

_SWITCHES = {
    "ro": ("read_only", True),
    "rw": ("read_only", False),
    "allow_other": ("allow_other", True),
    "list_info": ("list_info", True),
    "nonempty": ("nonempty", True),
    "encrypt": ("encrypt", True),
    "trusted": ("trusted", True),
    "nosuid": ("nosuid", True),
    "nodev": ("nodev", True),
    "noexec": ("noexec", True),
    "exec": ("noexec", False),
    "nosymfollow": ("nosymfollow", True),
    "symfollow": ("nosymfollow", False),
    "sync": ("sync", True),
    "async": ("sync", False),
    "dirsync": ("sync", True),
}
# What mount(8) and fstab pass along. `mount -t fuse.X` adds suid and dev unasked, so they cannot count as consent.
_IGNORED = frozenset(
    "comment defaults auto noauto user nouser users owner group nofail _netdev suid dev silent loud "
    "default_permissions acl user_xattr atime noatime relatime norelatime strictatime nostrictatime "
    "nodiratime diratime lazytime nolazytime iversion noiversion nomand seclabel helper uhelper user_id group_id "
    # Other FUSE filesystems are tuned with these. Our caches never go stale, and our requests are large already.
    "kernel_cache auto_cache noauto_cache entry_timeout negative_timeout attr_timeout ac_attr_timeout "
    "big_writes max_read max_write max_readahead use_ino hard_remove noforget remember".split()
)
_FOUND_BY_NAME = "`sqmount -u` finds the store by the mount's own name and type, so leave it out"
_BY_MODES = "use uid= and gid=, or chmod"
_UNSUPPORTED = {
    "remount": "unmount, then mount again with the new options",
    "allow_root": "use allow_other, and keep others out with `chmod 700` on the mount",
    "auto_unmount": "a dead mount stays so that no write lands beneath it, and the next sqmount clears it",
    "fsname": _FOUND_BY_NAME,
    "subtype": _FOUND_BY_NAME,
    "umask": _BY_MODES,
    "fmask": _BY_MODES,
    "dmask": _BY_MODES,
    "password": "anyone could read it in the list of processes; use password_file=FILE",
    "mand": "locks are advisory",
    "blkdev": "a store is a folder",
    "setuid": "it is for mount(8) and fstab; here, run sqmount as that user",
}
_LABELS = ("context", "fscontext", "defcontext", "rootcontext")  # SELinux's
_VALUED = (
    "profile",
    "codec",
    "cache",
    "log",
    "driver",
    "uid",
    "gid",
    "autosnap",
    "snapshot",
    "password_file",
    "parity",
    *_LABELS,
)
_WORD = re.compile(
    r'\s*(?:[a-z]*context|snapshot|password_file)="[^"]*"|[^,]+'
)  # a quoted label or name may hold commas
_SECONDS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400, "w": 7 * 86400}
_SPAN = re.compile(r"([0-9]{1,9}(?:\.[0-9]{1,9})?)(min|[smhdw]|$)")
_MAX_ID = (1 << 32) - 2  # the next one means "nobody" to the kernel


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
    nosymfollow: bool = False
    owner: Owner = AS_STORED
    labels: tuple[str, ...] = ()
    autosnap: float = 0  # seconds
    snapshot: str | None = None  # to show in place of the live tree
    parity: int | None = None  # percent
    encrypt: bool = False
    password_file: str | None = None

    def kernel_options(self, store: str) -> list[str]:
        """As fusermount3 and libfuse take them."""
        escaped = store.replace("\\", "\\\\").replace(",", "\\,")
        return [*self.kernel_switches(), "subtype=sqmount", f"fsname={escaped}"]

    def kernel_switches(self) -> list[str]:
        switches = {
            "ro": self.read_only,
            "allow_other": self.allow_other,
            "noexec": self.noexec,
            "sync": self.sync,
            "nosymfollow": self.nosymfollow,
            "suid" if self.trusted and not self.nosuid else "nosuid": True,
            "dev" if self.trusted and not self.nodev else "nodev": True,
        }
        chosen = [name for name, wanted in switches.items() if wanted]
        return ["default_permissions", "noatime", *chosen, *self.labels]


def parse_options(lists: list[str]) -> MountOptions:
    """Raises ValueError with a message for the user."""
    options = MountOptions()
    for word in filter(None, map(str.strip, _WORD.findall(",".join(lists)))):
        name, has_value, value = (part.strip() for part in word.partition("="))
        name = name.lower()
        if name in _IGNORED or name.startswith("x-"):
            continue
        if name in _UNSUPPORTED:
            raise ValueError(f"{name} is not supported; {_UNSUPPORTED[name]}")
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
    if options.snapshot is not None:  # mount(8) adds rw unasked, so that is no contradiction
        options = options._replace(read_only=True)
    if options.autosnap and options.read_only:
        raise ValueError("autosnap= writes to the store, so it needs a mount that is not read-only")
    if options.trusted and not (options.nosuid and options.nodev) and options.owner != AS_STORED:
        raise ValueError(
            "uid= and gid= would hand setuid programs and devices to the wrong owner; leave out trusted"
        )
    return options


def _with_value(options: MountOptions, name: str, value: str) -> MountOptions:
    if name == "log":
        return options._replace(log=value)
    if name == "snapshot":
        return options._replace(snapshot=_unquoted(value))
    if name == "password_file":
        return options._replace(password_file=_unquoted(value))
    if name == "parity":
        return options._replace(parity=parse_percent(value))
    if name == "autosnap":
        return options._replace(autosnap=_parse_interval(value))
    if name in Owner._fields:
        return options._replace(owner=options.owner._replace(**{name: _parse_id(name, value)}))
    if name in _LABELS:
        return options._replace(labels=(*options.labels, f"{name}={value}"))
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


def _unquoted(value: str) -> str:
    return re.sub(r'(?s)^"(.*)"$', r"\1", value)


def _parse_interval(value: str) -> float:
    """In seconds, which is also what a bare number means. `M` could be months, so only that must be lower case."""
    text = value if "M" in value else value.lower()
    seconds = sum(float(count) * _SECONDS[unit or "s"] for count, unit in _SPAN.findall(text))
    if _SPAN.sub("", text) or seconds < 1:
        raise ValueError(
            f"autosnap={value} is not an interval of a second or more; write it like 30s, 15m, 1h or 1d"
        )
    return seconds


def _parse_id(option: str, value: str) -> int:
    if re.fullmatch("[0-9]{1,20}", value) and int(value) <= _MAX_ID:
        return int(value)
    import grp
    import pwd

    try:
        return pwd.getpwnam(value).pw_uid if option == "uid" else grp.getgrnam(value).gr_gid
    except (KeyError, ValueError):
        kind = "user" if option == "uid" else "group"
        raise ValueError(
            f"{option}={value}: no such {kind}; give a name, or a number from 0 to {_MAX_ID} (`id` shows yours)"
        ) from None


def _unknown(kind: str, typed: str, choices: list[str]) -> str:
    from sqcodecs.suggest import unknown

    return unknown(kind, typed, choices)

"""The errors of this package. Each message is one line, fit to show to a user."""


class StoreError(Exception):
    """Base of every error that this package raises on purpose; failures of the disk stay OSError."""


class DamagedError(StoreError):
    """Stored bytes are missing, or fail their checks."""


class DamagedIndexError(DamagedError):
    """A part of the index cannot be had. That says nothing about the data behind it."""


class LostRecordError(DamagedError):
    """The index has no such record. Beside a writer, it may just have been replaced."""


class UnsupportedError(StoreError):
    """This installation cannot read something: it is from a later release, or needs the C build."""


class PasswordError(StoreError):
    """The password is missing or wrong, the key files are lost, or a plain store was given a password."""


class BusyError(StoreError):
    """Another process is writing to the store."""


class MountedError(BusyError):
    """That process is a mount, so waiting for it is no use."""


class ClusterError(StoreError):
    """The Dask cluster cannot be reached, or cannot do our work."""

"""The errors of this package. Each message is one line, fit to show to a user."""


class StoreError(Exception):
    """Base of every error that this package raises on purpose; failures of the disk stay OSError."""


class DamagedError(StoreError):
    """Stored bytes are missing, or fail their checks."""


class UnsupportedError(StoreError):
    """This installation cannot read something: it is from a later release, or needs the C build."""


class BusyError(StoreError):
    """Another process is writing to the store."""

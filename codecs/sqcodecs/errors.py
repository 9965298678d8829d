"""The errors of this package. Each message is one line, fit to show to a user."""


class CodecError(Exception):
    """Base of every error that this package raises on purpose."""


class CorruptDataError(CodecError):
    """The input is truncated, altered, or not what it claims to be."""


class UnknownCodecError(CodecError):
    """No algorithm, filter or profile of this release has that name or id."""


class UnavailableCodecError(CodecError):
    """The algorithm is known, but this installation cannot run it."""

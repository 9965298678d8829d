"""Putting an exception that nobody expected into words, for a log."""


def described(error: BaseException, *, is_secret: bool) -> str:
    """Its own message could quote a name or some content, so that is left out where those are secret."""
    import traceback

    if not is_secret:
        return "".join(traceback.format_exception(error))
    return "".join([*traceback.format_tb(error.__traceback__), type(error).__name__])

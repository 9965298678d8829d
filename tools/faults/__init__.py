"""A disk that fails at each call in turn. Run `python -m tools.faults`.

The n-th open, read, listing, write, sync, creation, rename or removal fails, for every n, with EIO, ENOMEM, ENOSPC
or EMFILE: once, until the caller has heard of it, or for good. A call that raised must have changed nothing, all
acknowledged data must be there, and `check` must find no flaw and no leak. Nothing may be read or decoded under the
store's lock.
"""

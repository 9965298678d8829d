"""Power cuts and failing disks, simulated from a log of every write. Run `python -m tools.powercut`.

The store runs on a FUSE passthrough that logs every write, sync, creation, rename and removal, SQLite's included.
The disk is then rebuilt as a cut after each event could leave it. Each write that is not yet synced is kept,
dropped, cut short or torn at 512-byte sectors, independently of the others, and gaps hold zeros or stale bytes.
Each change of a name is kept or undone until its folder is synced.

Each point gives four extreme states and three random ones. Runs on a failing disk, and repeats of the two slowest
workloads, take 30 points at random. A state must open for reading, pass `check`, and show a tree that an
independent model allows at that point. It must then take a new file and pass again.

The tests show that this can fail: it does when the sync of packs, of data before its commit, or of folders is
removed, when a torn commit is trusted, and when SQLite's `synchronous` is `FULL` or less rather than `EXTRA`.
"""

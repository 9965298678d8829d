"""Power cuts and failing disks, simulated from a log of every write. Run `python -m tools.powercut`."""

"""`sqstore snapshot`. Each of its commands is a module, as those of `sqstore` are."""

COMMANDS = {
    "create": "keep the tree as it is now",
    "list": "list the snapshots, with what deleting each would free",
    "delete": "delete snapshots, and return their room",
    "prune": "delete the snapshots that a policy does not keep",
    "restore": "make the store, or paths in it, as a snapshot has them",
}
EXAMPLES = """
    sqstore snapshot create store/ monday
    sqstore snapshot list store/
    sqstore snapshot restore store/ monday docs/report.txt
    sqstore snapshot prune store/ --keep-daily 7 --keep-monthly 12
"""

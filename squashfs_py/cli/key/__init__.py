"""`sqstore key`. Each of its commands is a module, as those of `sqstore` are."""

COMMANDS = {
    "list": "list the passwords of an encrypted store",
    "add": "add a password",
    "remove": "remove a password",
    "change": "replace a password with a new one",
}
EXAMPLES = """
    sqstore key change store/
    sqstore key add store/ --password-file mine --new-password-file theirs
    sqstore key list store/
    sqstore key remove store/ 5f3a9c01
"""

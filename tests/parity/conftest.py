from tests.parity.stores import files, store  # noqa: F401

"""Keys, passwords and sealing, from bytes to bytes. `cryptography` is loaded only once something is encrypted."""

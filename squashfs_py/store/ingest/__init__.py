"""The way in for final records: sharing, encoding, and encoding again."""

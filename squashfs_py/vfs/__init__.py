"""POSIX rules on inode numbers. Works without a mount. Permissions are the caller's to check."""

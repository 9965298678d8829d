"""The FUSE drivers, and the daemon's start and stop. They translate; they decide nothing."""

"""Real servers on loopback, for the tests and the benchmark. Each has keys of its own, and ends with its owner."""

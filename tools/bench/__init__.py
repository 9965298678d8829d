"""Benchmarks beside the peers: `python -m tools.bench --help`. The method is in docs/benchmarks.md."""

"""What programs can see of a release, as facts: for tools/capture_release.py and tests/released."""

from typing import Any

Facts = dict[str, dict[str, Any]]  # for each name, what is so of it

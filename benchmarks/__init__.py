"""Measurements of speed, memory and accuracy. docs/benchmarks.md has the commands."""

import os

os.environ.setdefault("JAXDAG_CACHE", "off")  # A new process is then one that has compiled nothing.

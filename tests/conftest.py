import os
from pathlib import Path

import pytest


def pytest_configure(config):
    """Each worker keeps to its own share of the cores. XLA's threads would otherwise collide."""
    if hasattr(config, "workerinput") and hasattr(os, "sched_setaffinity"):
        cores, worker = sorted(os.sched_getaffinity(0)), config.workerinput
        share = cores[int(worker["workerid"][2:]) :: worker["workercount"]]
        os.sched_setaffinity(0, share or cores)


@pytest.fixture(scope="session")
def reference():
    """The folder of reference data and answers, which is not part of the repository."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "reference"
    if not folder.is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{folder} is missing")
    return folder

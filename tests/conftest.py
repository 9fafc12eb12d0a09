import gc
import os
import signal
import tempfile
from importlib.metadata import version
from pathlib import Path

import pytest

QUICK_COMPILATION = [
    "--xla_backend_optimization_level=1",
    "--xla_cpu_parallel_codegen_split_count=1",
]


def pytest_addoption(parser):
    parser.addoption(
        "--accelerator-form",
        action="store_true",
        help="run the loops that are shaped for an accelerator, on whatever device there is",
    )


@pytest.fixture(scope="session", autouse=True)
def _form(pytestconfig):
    from jaxdag._support import compiling, runtime  # JAX is imported after its flags are set.

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiling, "_MOST_SHAPES", 10**6)  # Tests share what they compile.
        if pytestconfig.getoption("accelerator_form"):
            runtime.ACCELERATED.set_global(True)
            patch.setattr(runtime, "is_accelerator", lambda device: True)
        yield


def pytest_configure(config):
    """Each worker keeps to its own share of the cores. XLA's threads would otherwise collide.

    Most of the time goes on compiling. So XLA tries less hard, and the workers and their children
    share a cache for one run.
    """
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job would ignore it.
    gc.set_threshold(200_000, 50, 100)  # Each full collection walks all that JAX has cached.
    if not hasattr(config, "workerinput"):
        cache = tempfile.TemporaryDirectory()
        config.add_cleanup(cache.cleanup)
        os.environ["JAXDAG_CACHE"] = "off"  # It would not see the code that a test patches.
        os.environ["JAX_COMPILATION_CACHE_DIR"] = cache.name
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.05"
        os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
        flags = " ".join(QUICK_COMPILATION)
        if version("jax").startswith("0.10."):
            flags += " --xla_cpu_use_fusion_emitters=false"
        os.environ.setdefault("XLA_FLAGS", flags)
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

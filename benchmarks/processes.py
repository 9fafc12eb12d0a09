"""Running things apart from the benchmark: in a new Python, or in another program."""

import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any


def new_process() -> ProcessPoolExecutor:
    """One process, which has compiled nothing."""
    return ProcessPoolExecutor(1, multiprocessing.get_context("forkserver"))


def alone(function: Callable[..., Any], *arguments: Any, **settings: Any) -> Any:
    """Call a function in a new process."""
    with new_process() as pool:
        return pool.submit(function, *arguments, **settings).result()


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def run_r(library: str, script: str, files: dict[str, str]) -> list[float]:
    """The numbers that an R script prints last, run in a folder with these files."""
    with tempfile.TemporaryDirectory() as folder:
        for name, text in (files | {"run.R": script}).items():
            Path(folder, name).write_text(text)
        return numbers(["Rscript", "run.R"], folder, {"R_LIBS": library})


def numbers(command: list[Any], folder: str, variables: dict[str, str]) -> list[float]:
    """The numbers in the last line that a command prints."""
    output = subprocess.check_output(command, cwd=folder, env=os.environ | variables, text=True)
    return [float(word) for word in output.splitlines()[-1].split()]

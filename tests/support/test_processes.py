"""Forks, a command that is interrupted as it starts, and the memory of compiled programs."""

import os
import subprocess
import sys

import jax
import pytest

import jaxdag
from jaxdag._support import compiling
from tests.helpers import gaussian

FORK = """
import multiprocessing, warnings, numpy as np, jaxdag
warnings.simplefilter("ignore")
x = np.random.default_rng(0).normal(size=(30, 2))
jaxdag.local_score(x, "x0", ["x1"])
with multiprocessing.get_context("fork").Pool(1) as pool:
    for learn in jaxdag.fit, jaxdag.find_map, jaxdag.fit_ancestral:
        try:
            pool.apply_async(learn, [x]).get(60)
        except RuntimeError as error:
            print(error)
"""

INTERRUPTED = """
import os, signal, sys
def interrupt(event, arguments):
    if event == "import" and arguments[0] == "pandas":
        signal.raise_signal(signal.SIGINT)
sys.addaudithook(interrupt)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
def test_a_fork_after_a_fit_is_told_to_spawn():
    found = subprocess.run([sys.executable, "-c", FORK], capture_output=True, text=True, check=True)
    assert found.stdout.count('get_context("spawn")') == 3


@pytest.mark.parametrize(
    "command",
    [[sys.executable, "-m", "jaxdag"], [os.path.join(os.path.dirname(sys.executable), "jaxdag")]],
)
def test_ctrl_c_during_the_imports_prints_no_traceback(command, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(INTERRUPTED)
    variables = os.environ | {"PYTHONPATH": str(tmp_path)}
    found = subprocess.run([*command, "demo"], env=variables, capture_output=True, text=True)
    assert (found.returncode, found.stderr) == (130, "jaxdag: Interrupted.\n")


def test_compiled_programs_are_forgotten_only_after_many_shapes(monkeypatch):
    cleared = []
    monkeypatch.setattr(compiling, "_MOST_SHAPES", 2)
    monkeypatch.setattr(compiling, "_SHAPES", {})
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(n))
    for n in 2, 3, 2, 3, 4, 4, 3, 2:
        jaxdag.fit(gaussian(n, 30 + n, seed=0))
    assert cleared == [4, 2]

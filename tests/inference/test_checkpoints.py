import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxdag
from jaxdag._support import checkpoint
from tests import brute
from tests.helpers import before_chunks, fair_bge, gaussian, small_tables

FORMAT_1 = Path(__file__).parents[1] / "format1"

DATA = gaussian(4, 60, seed=0)


def fit(path=None, data=DATA, **settings):
    return jaxdag.fit(data, checkpoint=path, **{"method": "levels", "tolerance": 0.02} | settings)


def assert_same(first, second):
    np.testing.assert_array_equal(first.dags(first.num_draws), second.dags(second.num_draws))
    for name in "mcse", "rhat", "outside", "ladder", "swap_rates", "sweeps", "converged":
        np.testing.assert_equal(getattr(first.diagnostics, name), getattr(second.diagnostics, name))


@pytest.fixture(scope="module")
def unbroken():
    return fit()


def every_state(path, **settings):
    """The result, and a copy of the file after each chunk: all that a kill could leave."""
    copies, write = [], checkpoint.write_archive

    def keep(*arguments):
        write(*arguments)
        copies.append(shutil.copy(path, f"{path}.{len(copies)}"))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(checkpoint, "write_archive", keep)
        patch.setattr(checkpoint, "_LEAST_SECONDS", 0)
        patch.setattr(checkpoint, "_MOST_SHARE", np.inf)
        return fit(path, **settings), copies


def at_chunk(monkeypatch, number, act):
    """Call `act` before that chunk of sampling. Returns the list that counts the chunks."""
    calls = []

    def count(state):
        if state.warm:
            calls.append(None)
            if len(calls) == number:
                act()

    before_chunks(monkeypatch, count)
    return calls


def test_a_run_resumes_from_any_moment_to_the_same_draws(unbroken, tmp_path, monkeypatch):
    whole, copies = every_state(tmp_path / "c")
    assert_same(whole, unbroken)
    assert len(copies) > 25
    calls = at_chunk(monkeypatch, 0, None)
    for path in copies[::3] + copies[-2:]:
        calls.clear()
        assert_same(fit(path), unbroken)
    assert not calls


@pytest.mark.filterwarnings("ignore::jaxdag.CandidateWarning", "ignore:A search found likely DAGs")
@pytest.mark.parametrize("space", [None, jaxdag.SearchSpace(plus_one=True)])
def test_it_resumes_while_the_candidates_change(space, tmp_path, monkeypatch):
    """The tables are too small for the posterior, and the fits rightly warn of that."""
    small_tables(monkeypatch, 2, 7 * 2**3)
    settings = {"data": gaussian(7, 40, seed=1, density=0.4), "space": space, "tolerance": 0.04}
    whole, copies = every_state(tmp_path / "c", **settings)
    with zipfile.ZipFile(copies[25]) as archive:
        assert json.loads(archive.read("jaxdag.json"))["content"]["state"]["rounds"] > 1
    for path in copies[10], copies[18], copies[25], copies[-4]:
        assert_same(fit(path, **settings), whole)


KILLED = """
import os, signal, sys
import numpy as np
from jaxdag._support import checkpoint
from tests.inference.test_checkpoints import fit

checkpoint._LEAST_SECONDS, checkpoint._MOST_SHARE = 0, np.inf
write, calls = np.lib.format.write_array, []

def fatal(*arguments, **options):
    calls.append(write(*arguments, **options))
    if len(calls) == 100:
        os.kill(os.getpid(), signal.SIGKILL)

np.lib.format.write_array = fatal
fit(sys.argv[1])
"""


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs POSIX signals")
def test_a_kill_during_a_write_loses_only_that_write(unbroken, tmp_path, monkeypatch):
    command = [sys.executable, "-c", KILLED, tmp_path / "c"]
    assert subprocess.run(command, cwd=Path(__file__).parents[2]).returncode == -signal.SIGKILL
    assert len(os.listdir(tmp_path)) == 2
    sweeps = []
    before_chunks(monkeypatch, lambda state: sweeps.append(state.sweeps))
    assert_same(fit(tmp_path / "c"), unbroken)
    assert sweeps[0] > 0
    assert os.listdir(tmp_path) == ["c"]


def test_a_full_disk_does_not_end_the_run(unbroken, tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        at_chunk(patch, 1, lambda: patch.setattr(os, "fsync", full))
        with pytest.warns(jaxdag.CheckpointWarning, match="No space left") as caught:
            assert_same(fit(tmp_path / "c"), unbroken)
    assert (len(caught), os.listdir(tmp_path)) == (1, ["c"])
    assert_same(fit(tmp_path / "c"), unbroken)


def test_ctrl_c_returns_what_there_is(unbroken, tmp_path, monkeypatch):
    at_chunk(monkeypatch, 2, lambda: signal.raise_signal(signal.SIGINT))
    with pytest.warns(jaxdag.ConvergenceWarning, match="interrupted"):
        post = fit(tmp_path / "c")
    assert (post.diagnostics.interrupted, post.diagnostics.converged) == (True, False)
    assert post.summary().startswith("NOT CONVERGED")
    np.testing.assert_allclose(post.edge_probabilities(), unbroken.edge_probabilities(), atol=0.15)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert_same(fit(tmp_path / "c"), unbroken)


def test_a_second_ctrl_c_gives_up(monkeypatch):
    at_chunk(monkeypatch, 1, lambda: [signal.raise_signal(signal.SIGINT) for _ in range(2)])
    with pytest.raises(KeyboardInterrupt):
        fit()


def test_a_run_that_ran_out_of_time_goes_on(unbroken, tmp_path):
    for _ in range(2):
        with pytest.warns(jaxdag.ConvergenceWarning):
            fit(tmp_path / "c", max_seconds=1e-3, tolerance=0.003)
    assert_same(fit(tmp_path / "c"), unbroken)


def test_a_finished_run_can_be_extended(tmp_path, monkeypatch):
    first = fit(tmp_path / "c")
    warm = []
    before_chunks(monkeypatch, lambda state: warm.append(state.warm))
    longer = fit(tmp_path / "c", tolerance=0.004)
    assert set(warm) == {True}
    assert longer.diagnostics.sweeps > first.diagnostics.sweeps
    assert longer.diagnostics.max_mcse < 0.004 < first.diagnostics.max_mcse
    exact = jaxdag.fit(DATA).edge_probabilities()
    np.testing.assert_allclose(longer.edge_probabilities(), exact, atol=0.015)


def test_another_run_is_refused_and_the_file_kept(tmp_path):
    fit(path := tmp_path / "c")
    before = path.read_bytes()
    for what, settings in {
        "data": {"data": DATA + (np.arange(60) == 7)[:, None] * 1e-9},
        "key": {"key": 1},
        "score": {"score": jaxdag.BGe(alpha_mu=2)},
        "prior": {"prior": "uniform"},
        "max_parents": {"max_parents": 2},
        "forbidden": {"tiers": ["x1", "x0"]},
        "method": {"method": jaxdag.Levels(groups=8)},
    }.items():
        with pytest.raises(jaxdag.InputError, match=f"differs in: {what}\\."):
            fit(path, **settings)
    with pytest.raises(jaxdag.InputError, match="checkpoint goes to fit"):
        jaxdag.load(path)
    assert path.read_bytes() == before
    path.write_text("notes")
    with pytest.raises(jaxdag.InputError, match="another path"):
        fit(path)
    assert path.read_text() == "notes"


def test_a_checkpoint_of_format_1_goes_on(tmp_path):
    data = pd.read_csv(FORMAT_1 / "data.csv").iloc[:, :3]
    path = shutil.copy(FORMAT_1 / "checkpoint.jaxdag", tmp_path)
    post, saved = fit(path, data, tolerance=0.05), jaxdag.load(FORMAT_1 / "sampled.jaxdag")
    np.testing.assert_array_equal(post.dags(post.num_draws), saved.dags(saved.num_draws))
    longer = fit(path, data, tolerance=0.004)
    assert longer.diagnostics.converged
    assert longer.diagnostics.sweeps > post.diagnostics.sweeps
    truth = np.tensordot(brute.posterior(3, fair_bge(data.to_numpy())), brute.all_dags(3), 1)
    np.testing.assert_allclose(longer.edge_probabilities(), truth, atol=0.015)

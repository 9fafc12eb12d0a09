"""The settings that repeat a paper's chains: a start, a fixed length, and weights for the moves."""

import numpy as np
import pytest

import jaxdag
from jaxdag import ConvergenceWarning, InputError
from jaxdag._inference.kernels import dag_moves
from tests import brute
from tests.helpers import SMALL, before_chunks, fair_bge, gaussian

X = gaussian(4, 60, seed=0)
START = np.tril(np.ones((4, 4), bool), -1)
EXACT = np.tensordot(brute.posterior(4, fair_bge(X)), brute.all_dags(4), 1)


def first_states(monkeypatch):
    seen = []
    before_chunks(monkeypatch, seen.append)
    return seen


def at_start(state):
    """Which groups' levels all fit the one order of the start."""
    return (np.diff(state.groups.states.position, axis=2) < 0).all(axis=(1, 2))


def test_a_start_leaves_the_other_groups_independent(monkeypatch):
    states = first_states(monkeypatch)
    post = jaxdag.fit(X, method=SMALL, start=START)
    assert np.flatnonzero(at_start(states[0])).tolist() == [1, 5]
    assert np.flatnonzero(~states[0].outset.annealed).tolist() == [1, 5]
    assert post.diagnostics.converged
    np.testing.assert_allclose(post.edge_probabilities(), EXACT, atol=0.04)


@pytest.mark.parametrize("searched", [False, True])
def test_a_plain_run_has_that_start_and_length_and_claims_nothing(searched, monkeypatch, tmp_path):
    if searched:
        monkeypatch.setattr("jaxdag._inference.engine.host.FEW_NODES", 0)
    states, settings = first_states(monkeypatch), {"method": SMALL, "start": START}
    with pytest.warns(ConvergenceWarning, match="began at one DAG"):
        runs = [
            jaxdag.fit(X, sweeps=sweeps, checkpoint=path, **settings)
            for sweeps, path in [(310, tmp_path / "a"), (640, tmp_path / "a"), (640, None)]
        ]
    assert at_start(states[0]).all()
    assert [run.diagnostics.sweeps for run in runs] == [320, 640, 640]
    assert runs[0].num_draws == 8 * 256
    np.testing.assert_array_equal(runs[1].dags(), runs[2].dags())
    runs[0].save(tmp_path / "post")
    assert not jaxdag.load(tmp_path / "post").diagnostics.converged
    with pytest.raises(InputError, match="differs in: start"):
        jaxdag.fit(X, method=SMALL, start=START.T, sweeps=640, checkpoint=tmp_path / "a")


def test_a_fixed_length_ignores_the_tolerance_but_is_judged_by_it():
    long = jaxdag.fit(X, method=SMALL, sweeps=960, tolerance=0.1).diagnostics
    assert long.converged
    assert 960 <= long.sweeps - 576 < 1300
    with pytest.warns(ConvergenceWarning, match="the sweeps did"):
        assert jaxdag.fit(X, method=SMALL, sweeps=1, tolerance=0.002).diagnostics.sweeps == 736


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sweeps": 0}, "sweeps"),
        ({"start": START | START.T}, "cycle"),
        ({"start": START[:3, :3]}, "3 variables"),
        ({"start": START, "max_parents": 1}, "rules out"),
        ({"start": START, "forbidden": [("x3", "x0")]}, "rules out"),
        ({"start": START, "method": "exact"}, "Give a sampler"),
        ({"sweeps": 200, "robust": True}, "Leave out robust"),
    ],
)
def test_settings_that_cannot_be_met_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        jaxdag.fit(X, **settings)


def test_moves_are_made_in_proportion_to_their_weights():
    gadget = jaxdag.Partition(moves={"new_reversal": 2, "global_swap": 1, "split_join": 1})
    assert gadget._turns(10).tolist() == [0, 1] * 10
    assert np.bincount(dag_moves._turns(gadget._moves, 10)).tolist() == [20, 1]
    bidag = jaxdag.Order(moves={"transposition": 0.9, "global_swap": 0.06, "relocation": 0.04})
    assert np.bincount(bidag._turns(10)).tolist() == [225, 15]
    assert np.diff(np.flatnonzero(bidag._turns(10))).tolist() == [16] * 14
    for moves, message in [
        ({"relocation": 0}, "weight of 'relocation'"),
        ({"relocation": 1, "global_swap": 1e3}, "too long"),
        ({"swap": 1}, "global_swap"),
    ]:
        with pytest.raises(InputError, match=message):
            jaxdag.Order(moves=moves)


@pytest.mark.parametrize(
    "sampler",
    [
        jaxdag.Partition(moves={"split_join": 3, "global_swap": 1}, temperatures=1),
        jaxdag.Structure(moves={"add_delete": 0.6, "new_reversal": 0.4}, temperatures=1),
    ],
    ids=["partition", "structure"],
)
def test_weighted_moves_reach_the_posterior(sampler, tmp_path):
    post = jaxdag.fit(X, method=sampler, checkpoint=tmp_path / "run")
    np.testing.assert_allclose(post.edge_probabilities(), EXACT, atol=0.04)
    assert post.settings["method"]["moves"] == dict(sampler.moves)
    again = jaxdag.fit(X, method=sampler, checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(again.dags(), post.dags())

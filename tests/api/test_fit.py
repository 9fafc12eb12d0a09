import functools
import subprocess
import sys
import threading

import chex
import jax
import numpy as np
import pandas as pd
import pytest

import jaxdag
from tests import brute
from tests.helpers import fair_bge, gaussian, linear

X = gaussian(5, 30, seed=0)
sample = functools.partial(jaxdag.fit, method="levels")
DAGS = brute.all_dags(5)


@pytest.fixture(scope="module")
def exact():
    return brute.posterior(5, fair_bge(X))


@pytest.fixture(scope="module")
def posterior():
    return jaxdag.fit(pd.DataFrame(X, columns=list("abcde")), tolerance=0.003, method="levels")


def test_probabilities_match_enumeration(posterior, exact):
    assert posterior.names == tuple("abcde")
    assert posterior.diagnostics.converged
    for estimate, relation in [
        (posterior.edge_probabilities(), DAGS),
        (posterior.ancestor_probabilities(), brute.ancestors(DAGS)),
        (posterior.cpdag_probabilities(), brute.all_cpdags(5)),
    ]:
        assert isinstance(estimate, jax.Array)
        np.testing.assert_allclose(estimate, np.tensordot(exact, relation, 1), atol=0.012)


def test_draws_pass_a_goodness_of_fit_test(posterior, exact):
    dags = posterior.dags(5000)
    chex.assert_shape(dags, (5000, 5, 5))
    assert brute.goodness_of_fit(brute.dag_indices(dags), exact) > 1e-3


def test_scores_and_the_best_dag(posterior):
    scores = brute.log_weights(5, fair_bge(X))
    np.testing.assert_allclose(
        posterior.log_scores(50), scores[brute.dag_indices(posterior.dags(50))]
    )
    best = posterior.best_dag()
    assert best.log_score == pytest.approx(scores.max(), abs=1e-8)
    assert scores[brute.dag_indices(best.adjacency[None])] == pytest.approx(scores.max(), abs=1e-8)


def test_the_edge_table_and_the_median_graph(posterior):
    table, matrix = posterior.edges(), np.asarray(posterior.edge_probabilities())
    assert list(table.columns) == ["parent", "child", "probability", "mcse"]
    assert table["probability"].is_monotonic_decreasing
    wide = table.pivot(index="parent", columns="child").fillna(0)
    np.testing.assert_allclose(wide["probability"], matrix, atol=1e-6)
    np.testing.assert_array_equal(wide["mcse"], posterior.diagnostics.mcse)
    np.testing.assert_array_equal(posterior.median_graph(), matrix > 0.5)


def test_diagnostics_are_reported(posterior):
    diagnostics = posterior.diagnostics
    assert 0 < diagnostics.max_mcse <= 0.003
    assert 1 <= diagnostics.max_rhat < 1.01
    assert 1000 < diagnostics.min_ess <= posterior.num_draws
    assert diagnostics.ladder[0] == 1
    assert (np.diff(diagnostics.ladder) < 0).all()
    assert np.ptp(diagnostics.swap_rates) < 0.15
    assert not diagnostics.outside_weight.any()
    assert repr(posterior).startswith("Converged")


def test_standard_errors_are_honest(exact):
    truth = np.tensordot(exact, DAGS, 1)
    fits = [sample(X, key=seed) for seed in range(20)]
    uncertain = (truth > 0.01) & (truth < 0.99)
    z = [
        (fit.edge_probabilities() - truth)[uncertain] / fit.diagnostics.mcse[uncertain]
        for fit in fits
    ]
    assert 0.7 < np.sqrt(np.mean(np.square(z))) < 1.1


def test_the_same_key_gives_the_same_result():
    first = sample(X, key=7)
    for key in (7, np.int64(7), jax.random.key(7), jax.random.PRNGKey(7)):
        np.testing.assert_array_equal(sample(X, key=key).dags(10**6), first.dags(10**6))
    with jax.enable_x64(True):
        pd.testing.assert_frame_equal(sample(X, key=7).edges(), first.edges())
    assert not sample(X, key=8).edges().equals(first.edges())


def test_groups_shared_among_cores_are_independent(exact, monkeypatch):
    monkeypatch.setattr("jaxdag._support.devices.threads", lambda _: 2)
    posterior = sample(X)
    np.testing.assert_allclose(
        posterior.edge_probabilities(), np.tensordot(exact, DAGS, 1), atol=0.03
    )
    first, second = np.split(posterior.log_scores(posterior.num_draws), 2)
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.05


def test_knowledge_and_weights_reach_the_result():
    weights = np.arange(30) % 3
    posterior = sample(
        X, required=[("x4", "x0")], forbidden=[("x1", "x2")], max_parents=2, weights=weights
    )
    allowed = DAGS[:, 4, 0] & ~DAGS[:, 1, 2] & (DAGS.sum(axis=1).max(axis=1) <= 2)
    exact = brute.posterior(5, fair_bge(np.repeat(X, weights, axis=0)), allowed)
    np.testing.assert_allclose(
        posterior.edge_probabilities(), np.tensordot(exact, DAGS, 1), atol=0.03
    )
    assert allowed[brute.dag_indices(posterior.dags(10**6))].all()


@pytest.mark.parametrize("method", ["exact", "levels", "partition", "structure"])
@pytest.mark.parametrize("n", [1, 2])
def test_one_and_two_variables(n, method):
    x = gaussian(n, 12, seed=1, density=1)
    posterior = jaxdag.fit(x, method=method)
    expected = np.tensordot(brute.posterior(n, fair_bge(x)), brute.all_dags(n), 1)
    np.testing.assert_allclose(posterior.edge_probabilities(), expected, atol=0.03)
    np.testing.assert_allclose(posterior.ancestor_probabilities(), expected, atol=0.03)
    np.testing.assert_allclose(posterior.cpdag_probabilities(), 2 * expected, atol=0.03)
    assert len(posterior.edges()) == n * (n - 1)
    assert posterior.best_dag().adjacency.shape == (n, n)
    assert posterior.summary().startswith("Exact" if method == "exact" else "Converged")


def test_very_many_rows_keep_equivalent_dags_level():
    chain = linear(np.diag([1.0, 1.0], 1), 100_000, seed=0)
    edges = sample(chain).edge_probabilities()
    np.testing.assert_allclose(edges, np.array([[0, 1, 0], [2, 0, 2], [0, 1, 0]]) / 3, atol=0.03)


def two_modes():
    """x0 -> x1 and x2 -> x3 are equally strong, and together would close a cycle.

    The only way from one to the other leads through DAGs that have neither.
    """
    weights, free = np.zeros((4, 4)), np.zeros((4, 4), bool)
    weights[0, 1] = weights[2, 3] = 1
    free[[0, 1, 2, 3], [1, 2, 3, 0]] = True
    half = linear(weights, 200, seed=0)
    x = np.vstack([half, np.roll(half, 2, axis=1)])
    return {"data": x, "forbidden": ~free, "required": [("x1", "x2"), ("x3", "x0")]}


def test_chains_stuck_in_different_modes_say_so():
    with pytest.warns(jaxdag.ConvergenceWarning, match=r"different modes.*temperatures=8"):
        posterior = sample(**two_modes(), method=jaxdag.Levels(temperatures=1), max_seconds=10)
    assert posterior.diagnostics.converged is False
    assert posterior.diagnostics.max_rhat > 10


def test_coupling_weighs_separate_modes():
    edges = sample(**two_modes()).edge_probabilities()
    np.testing.assert_allclose([edges[0, 1], edges[2, 3]], 0.5, atol=0.03)


def test_running_out_of_time_says_so():
    sample(X)  # Compiles.
    with pytest.warns(jaxdag.ConvergenceWarning, match="Time ran out.*raise max_seconds"):
        posterior = sample(X, tolerance=1e-5, max_seconds=1)
    assert posterior.diagnostics.converged is False
    assert repr(posterior).startswith("NOT CONVERGED")


def test_the_progress_bar_is_shown_only_when_wanted(capsys):
    sample(X)
    assert capsys.readouterr() == ("", "")
    sample(X, progress=True)
    assert "standard error" in capsys.readouterr().err


def test_no_global_jax_setting_changes():
    script = """
import os, jax, numpy
before = dict(jax.config.values), dict(os.environ)
import jaxdag
data = numpy.random.default_rng(0).normal(size=(20, 2))
jaxdag.fit(data), jaxdag.find_map(data, method="order")
posterior = jaxdag.fit(data, method="levels")
assert posterior.cpdag_probabilities().dtype == jax.numpy.zeros(1).dtype == "float32"
assert dict(jax.config.values) == before[0]
assert not [name for name in os.environ if name[:3] in ("JAX", "XLA") and name not in before[1]]
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "level"}, "Did you mean 'levels'"),
        ({"tolerance": 0}, "tolerance must be a positive"),
        ({"max_seconds": "60"}, "max_seconds must be a positive"),
        ({"key": 1.5}, "key must be"),
        ({"key": jax.random.split(jax.random.key(0))}, "one JAX random key"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(jaxdag.InputError, match=message):
        jaxdag.fit(X, **settings)


def test_too_few_groups_are_refused():
    with pytest.raises(jaxdag.InputError, match="groups must be a whole number of at least 4"):
        jaxdag.Levels(groups=1)


def test_a_parent_far_down_a_long_path_is_within_reach():
    """x30 has no parent, or x29. Those put it further apart in level than any relocation goes."""
    free, x = np.eye(31, k=1, dtype=bool), np.random.default_rng(0).normal(size=(20, 31))
    x[:, 30] += 0.8 * x[:, 29]
    path = [(f"x{v}", f"x{v + 1}") for v in range(29)]
    posterior = jaxdag.fit(x, forbidden=~free, required=path, prior="uniform")
    expected = 1 / (1 + np.exp(brute.bge(x, 30, []) - brute.bge(x, 30, [29])))
    assert 0.2 < expected < 0.8
    assert posterior.edge_probabilities()[29, 30] == pytest.approx(expected, abs=0.03)


def test_a_constant_column_gets_a_warning_and_no_edges():
    with pytest.warns(jaxdag.DataWarning, match="no edges: 'x4'"):
        edges = jaxdag.fit(np.where(np.arange(5) == 4, 0.1, X)).edge_probabilities()
    assert edges[4].sum() == edges[:, 4].sum() == 0 < edges.sum()


@pytest.mark.parametrize("n", [7, 23], ids=["all parents", "candidates"])
def test_the_sweep_compiles_once_on_a_spare_core_and_the_search_once(n, monkeypatch):
    """A second compilation would mean that the shapes were foreseen wrongly, or had changed."""
    monkeypatch.setattr("jaxdag._support.devices.threads", lambda device: 2)
    names, searches = [], []

    def note(event, seconds, fun_name=""):
        if event.endswith("backend_compile_duration") and "advance" in fun_name:
            names.append(threading.current_thread().name)
        searches.append(event.endswith("backend_compile_duration") and "continued" in fun_name)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        method = jaxdag.Levels(groups=12, temperatures=3)
        jaxdag.fit(gaussian(n, 100, seed=0, density=0.1), method=method, tolerance=0.05)
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
    assert names == ["jaxdag-compile"]
    assert sum(searches) <= 1

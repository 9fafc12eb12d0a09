"""Search spaces and samplers through `fit`. test_moves.py tests their kernels."""

import itertools

import numpy as np
import pytest

import jaxdag
from jaxdag._spaces import candidates
from tests import brute
from tests.helpers import fair_bge, gaussian, linear, small_tables

X, DAGS = gaussian(5, 20, seed=0), brute.all_dags(5)
TWELVE = gaussian(12, 30, seed=1, density=0.25)
CHAIN = np.eye(5, k=1, dtype=bool)


@pytest.mark.parametrize(
    ("space", "allowed"),
    [
        ({"candidates": CHAIN}, DAGS <= CHAIN),
        (
            {"candidates": {"x1": "x0", "x4": ["x0", "x4"]}},
            np.isin(range(25), [1, 4]).reshape(5, 5) >= DAGS,
        ),
        ({"skeleton": [(f"x{v}", f"x{v + 1}") for v in range(4)]}, DAGS <= CHAIN | CHAIN.T),
        ({"candidates": [], "any_up_to": 2}, DAGS.sum(axis=1, keepdims=True) <= 2),
    ],
)
def test_a_space_rules_out_the_other_dags(space, allowed):
    exact = brute.posterior(5, fair_bge(X), allowed.all(axis=(1, 2)))
    edges = jaxdag.fit(X, space=jaxdag.SearchSpace(**space)).edge_probabilities()
    np.testing.assert_allclose(edges, np.tensordot(exact, DAGS, 1), atol=1e-7)


PLUS_ONE = {
    "candidates": np.argsort(-np.abs(np.corrcoef(TWELVE.T)), axis=0).argsort(axis=0) < 4,
    "plus_one": True,
}


@pytest.mark.parametrize(
    ("method", "space"),
    [
        ("levels", PLUS_ONE),
        pytest.param("partition", PLUS_ONE, marks=pytest.mark.slow),
        pytest.param("levels", {"candidates": [], "any_up_to": 2}, marks=pytest.mark.slow),
    ],
)
def test_sampling_beyond_the_tables_matches_exact_inference(method, space, monkeypatch):
    small_tables(monkeypatch, 3, 12 * 2**3)
    x, space = TWELVE, jaxdag.SearchSpace(**space)
    exact, sampled = (jaxdag.fit(x, space=space, method=way) for way in ("exact", method))
    assert (exact.edge_probabilities() > 0.04).sum(axis=0).max() > candidates.LEAST_CANDIDATES
    assert not sampled.diagnostics.outside.any()
    np.testing.assert_allclose(sampled.edge_probabilities(), exact.edge_probabilities(), atol=0.03)


@pytest.mark.slow
def test_plus_one_gives_a_hub_more_neighbours_than_a_table_holds():
    """Each of the 31 variables is the root of the star equally often."""
    weights = np.zeros((31, 31))
    weights[30, :30] = 1
    space = jaxdag.SearchSpace(plus_one=True)
    posterior = jaxdag.fit(linear(weights, 300, seed=0), max_parents=1, space=space)
    into_hub = posterior.edge_probabilities()[:30, 30]
    np.testing.assert_allclose(into_hub, 1 / 31, atol=0.02)
    assert into_hub.sum() == pytest.approx(30 / 31, abs=0.03)


def test_the_order_sampler_says_that_it_is_biased():
    posterior = jaxdag.fit(X, method=jaxdag.Order(temperatures=4, ladder="linear"))
    orders = np.array(list(itertools.permutations(range(5))))
    fits = sum(((order[:, None] < order) >= DAGS).all(axis=(1, 2)) for order in orders)
    exact = brute.posterior(5, fair_bge(X))
    biased, true = (np.tensordot(p / p.sum(), DAGS, 1) for p in (exact * fits, exact))
    assert np.abs(biased - true).max() > 0.08
    np.testing.assert_allclose(posterior.edge_probabilities(), biased, atol=0.03)
    assert posterior.diagnostics.bias == "order-modular"
    assert "Order-modular bias" in posterior.summary()
    assert posterior.diagnostics.ladder.tolist() == [1, 0.75, 0.5, 0.25]
    assert posterior.log_evidence is None
    assert posterior.parent_sets("x0")["probability"].sum() == pytest.approx(1)


def test_a_space_of_iterators_can_be_used_again():
    for given in (zip(["x0"], ["x1"], strict=True), {"x1": iter(["x0"])}):
        space = jaxdag.SearchSpace(given)
        assert all(jaxdag.fit(X, space=space).edge_probabilities()[0, 1] > 0 for _ in range(2))


WIDE = gaussian(60, 5, seed=0, density=0)


@pytest.mark.parametrize(
    ("space", "message"),
    [
        (lambda: CHAIN, r"give jaxdag.SearchSpace\(candidates\)"),
        (lambda: jaxdag.SearchSpace([], skeleton=[]), "Give only one"),
        (lambda: jaxdag.SearchSpace(plus_one=True, any_up_to=2), "Give only one"),
        (lambda: jaxdag.SearchSpace(any_up_to=-1), "any_up_to must be"),
        (lambda: jaxdag.SearchSpace({"x0": ["y"]}), "candidates names 'y'"),
        (lambda: jaxdag.SearchSpace({"y": []}), "candidates names 'y'"),
        (lambda: jaxdag.SearchSpace(np.full((60, 60), 0.5)), "with a threshold"),
        (lambda: jaxdag.SearchSpace(any_up_to=12), "Lower any_up_to"),
        (lambda: jaxdag.SearchSpace(any_up_to=6), "Lower any_up_to"),
        (lambda: jaxdag.SearchSpace(np.tri(60) > 0, plus_one=True), "'x0' has 59 candidates"),
    ],
)
def test_bad_spaces_are_refused(space, message):
    with pytest.raises(jaxdag.InputError, match=message):
        jaxdag.fit(WIDE, space=space())

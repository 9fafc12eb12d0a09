import warnings

import numpy as np
import pandas as pd
import pytest

import jaxdag
from jaxdag._api.problem import prepare
from tests import brute
from tests.helpers import by_node, categorical, gaussian, scorer_of, tables_of, tables_within


def local(x, node, parents, **settings):
    return jaxdag.local_score(x, f"x{node}", [f"x{u}" for u in parents], **settings)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"standardize": False},
        {"alpha_mu": 0.3, "alpha_w": 11.5},
        {"mean": np.arange(5.0), "standardize": False},
        {"mean": 0.7},
    ],
)
def test_bge_is_the_product_of_its_predictive_densities(settings):
    x = 3 * gaussian(5, 20, seed=0) + 2
    for parents in [[], [3], [0, 1, 4]]:
        expected = brute.bge(x, 2, parents, **settings)
        assert local(x, 2, parents, score=jaxdag.BGe(**settings)) == pytest.approx(
            expected, abs=1e-9
        )


@pytest.mark.parametrize("ess", [0.01, 1, 50])
def test_bdeu_is_a_polya_urn_for_any_number_of_levels(ess):
    x = categorical([2, 5, 1, 17, 300], 400, seed=1)
    for node, parents in [(0, []), (1, [0, 2]), (4, [3]), (3, [0, 1, 4]), (2, [1])]:
        expected = brute.bdeu(x, node, parents, ess)
        assert local(x, node, parents, score=jaxdag.BDeu(ess=ess)) == pytest.approx(
            expected, abs=1e-7
        )


def test_bdeu_survives_more_cells_than_a_machine_word_counts():
    x = categorical([1000] * 12, 200, seed=2)
    parents = list(range(1, 12))
    assert local(x, 0, parents, score="bdeu") == pytest.approx(brute.bdeu(x, 0, parents), abs=1e-6)


@pytest.mark.parametrize("score", ["bge", "bdeu", jaxdag.BGe(standardize=False)])
def test_a_weight_counts_as_that_many_rows(score):
    x = categorical([3, 4, 2], 30, seed=3)
    weights = np.random.default_rng(3).integers(0, 4, len(x))
    repeated = local(np.repeat(x, weights, axis=0), 1, [0, 2], score=score)
    assert local(x, 1, [0, 2], score=score, weights=weights) == pytest.approx(repeated, abs=1e-8)


def test_bdeu_takes_fractional_weights():
    x = categorical([3, 4, 2], 30, seed=4)
    halves = local(np.vstack([x, x]), 1, [0], weights=np.repeat([0.3, 0.7], len(x)))
    assert halves == pytest.approx(brute.bdeu(x, 1, [0]), abs=1e-8)


def test_bge_ignores_units_and_offsets():
    x = gaussian(3, 50, seed=5)
    moved = x * [1e200, 1e-200, 1] + [0, 0, 1e7]
    assert local(moved, 2, [0, 1]) == pytest.approx(local(x, 2, [0, 1]), abs=1e-6)


def test_degenerate_columns_score_finitely():
    x = gaussian(6, 4, seed=6)
    x[:, 1], x[:, 2] = x[:, 0], 0.1
    assert all(np.isfinite(weights).all() for weights in by_node(tables_of(x)))
    assert np.isfinite([local(x, 2, [0, 1]), local(x, 0, [1, 2, 3, 4, 5])]).all()


@pytest.mark.parametrize("x", [gaussian(4, 30, seed=7), categorical([2, 3, 4, 5], 60, seed=7)])
def test_equivalent_dags_score_the_same(x):
    tables = tables_of(x)
    scores = tables.log_scores(np.array([tables.codebook.encode(dag) for dag in brute.all_dags(4)]))
    classes = np.unique(brute.all_cpdags(4), axis=0, return_inverse=True)[1].ravel()
    assert max(np.ptp(scores[classes == c]) for c in set(classes)) < 1e-8
    assert len(np.unique(scores.round(6))) == len(set(classes)) == 185


@pytest.mark.parametrize(
    ("x", "exact"),
    [
        (gaussian(14, 15, seed=8), brute.bge),
        (categorical([2, 3, 5] * 4 + [2, 2], 90, seed=8), brute.bdeu),
    ],
)
def test_tables_and_extensions_hold_each_sets_own_score(x, exact):
    rng = np.random.default_rng(8)
    others = [np.delete(np.arange(14), v) for v in range(14)]
    candidates = [tuple(rng.permutation(others[v])[:v].tolist()) for v in range(14)]
    scorer = scorer_of(x, prior="uniform")
    for v, table in enumerate(by_node(tables_within(scorer, candidates))):
        assert len(table) == 2**v
        for mask in [0, 2**v - 1, *rng.integers(0, 2**v, 4)]:
            assert table[mask] == pytest.approx(exact(x, v, brute.members(mask, candidates[v])))
    row = scorer.extensions_of([(3, (7, 1))])[0]
    added = {u: exact(x, 3, [7, 1, u]) for u in range(14) if u not in (1, 3, 7)}
    expected = added | {3: exact(x, 3, [7, 1]), 1: -np.inf, 7: -np.inf}
    np.testing.assert_allclose(row, [expected[u] for u in range(14)])


@pytest.mark.parametrize(
    ("score", "message"),
    [
        (jaxdag.BGe(alpha_w=4), "must exceed 4"),
        (jaxdag.BGe(alpha_mu=0), "alpha_mu must be a positive"),
        (jaxdag.BGe(mean=[0, 1]), "one finite number, or 3"),
        (jaxdag.BDeu(ess=-1), "ess must be a positive"),
        ("bdeu", "'x0', 'x1', 'x2' hold fractions"),
        ("bgee", "Did you mean 'bge'"),
    ],
)
def test_bad_scores_are_refused(score, message):
    with pytest.raises(jaxdag.InputError, match=message):
        local(gaussian(3, 10, seed=0), 0, [], score=score)


def test_a_node_is_not_its_own_parent():
    with pytest.raises(jaxdag.InputError, match="its own parent"):
        local(gaussian(3, 10, seed=0), 0, [0])


@pytest.mark.parametrize("score", [jaxdag.BGe, jaxdag.Mixed])
def test_a_prior_that_outweighs_the_noise_is_reported(score):
    x = np.random.default_rng(0).normal(size=(200, 4))
    x[:, 2] = x[:, 0] + x[:, 1] + 0.01 * x[:, 2]
    with pytest.warns(jaxdag.DataWarning, match=f"'x1', 'x2' so nearly fully.*{score.__name__}"):
        prepare(x, score(), "fair", None)
    with warnings.catch_warnings(action="error"):
        prepare(x, score(alpha_mu=1e-4), "fair", None)
        prepare(x[:, 1:], score(), "fair", None)


def test_bge_takes_any_prior_scale_matrix():
    x, root = gaussian(4, 15, seed=0), np.random.default_rng(0).normal(size=(4, 6))
    data, scale = pd.DataFrame(x, columns=list("abcd")), root @ root.T
    labelled = pd.DataFrame(scale, data.columns, data.columns).iloc[::-1, ::-1]
    for given, matrix in (labelled, scale), (3, 3 * np.eye(4)):
        score = jaxdag.BGe(alpha_w=7, mean=0.5, T=given)
        expected = brute.bge(x, 1, [0, 3], alpha_w=7, mean=0.5, prior_scale=matrix)
        assert jaxdag.local_score(data, "b", ["a", "d"], score=score) == pytest.approx(expected)
    with pytest.raises(jaxdag.InputError, match="T must be symmetric and positive definite"):
        jaxdag.fit(data, score=jaxdag.BGe(T=-scale))

"""PC, IAMB, GES, and the choice of candidates."""

import functools
import itertools

import networkx as nx
import numpy as np
import pytest
from scipy import stats

import jaxdag
from jaxdag._data.dataset import as_dataset
from jaxdag._graphs.mixed import extension
from jaxdag._inference.search import selection
from jaxdag._inference.search.constraints import iamb, stable_pc
from jaxdag._inference.search.independence import as_test
from tests import brute
from tests.helpers import categorical, fair_bge, gaussian, scorer_of


def oracle(dag):
    graph = nx.DiGraph(dag)

    def test(rows):
        return np.array(
            [9.0 * (not nx.is_d_separator(graph, x, y, set(s))) for x, y, *s in rows.tolist()]
        )

    return test


@pytest.mark.parametrize("seed", range(20))
def test_an_oracle_gives_the_equivalence_class_and_the_blankets(seed):
    dag = np.asarray(jaxdag.random_dag(8, key=seed, degree=3))
    np.testing.assert_array_equal(stable_pc(oracle(dag), 8, 2.0, 8), jaxdag.cpdag(dag))
    blankets = (dag | dag.T | dag @ dag.T) & ~np.eye(8, dtype=bool)
    np.testing.assert_array_equal(iamb(oracle(dag), 8, 2.0), blankets)


def test_fisher_z_matches_the_correlation_of_residuals():
    x = gaussian(5, 50, seed=0)
    given = np.column_stack([np.ones(50), x[:, 2:4]])
    residuals = x[:, :2] - given @ np.linalg.lstsq(given, x[:, :2])[0]
    expected = np.arctanh(abs(np.corrcoef(residuals.T)[0, 1])) * np.sqrt(50 - 2 - 3)
    assert as_test("auto", as_dataset(x))(np.array([[0, 1, 2, 3]])) == pytest.approx([expected])


def test_g_squared_matches_the_sum_over_strata():
    x = categorical([3, 2, 3, 9, 9], 300, seed=0)
    tables = [
        stats.contingency.crosstab(*x[x[:, 1] == level][:, [0, 2]].T).count for level in (0, 1)
    ]
    results = [stats.chi2_contingency(table, lambda_="log-likelihood") for table in tables]
    p = stats.chi2.sf(sum(result.statistic for result in results), 8)
    found = as_test("auto", as_dataset(x))(np.array([[0, 2, 1], [3, 4, 1]]))
    np.testing.assert_allclose(found, [stats.norm.isf(p / 2), np.nan])


@pytest.mark.parametrize("search", [jaxdag.pc, jaxdag.markov_blankets])
@pytest.mark.parametrize("seed", range(4))
def test_the_order_of_the_columns_does_not_matter(search, seed):
    x = categorical([3] * 12, 300, seed) if seed % 2 else gaussian(12, 60, seed, density=0.3)
    order = np.random.default_rng(seed).permutation(12)
    assert search(x).any()
    np.testing.assert_array_equal(search(x[:, order]), search(x)[np.ix_(order, order)])


@pytest.mark.parametrize("seed", range(12))
def test_ges_follows_the_best_neighbouring_classes(seed):
    """A class's neighbours are those of all its DAGs with an edge more, or an edge less."""
    x, dags, classes = gaussian(5, 60, seed, density=0.7), brute.all_dags(5), brute.all_cpdags(5)
    z = stats.zscore(x)

    def bic(v, s):
        residuals = z[:, v] - z[:, s] @ np.linalg.lstsq(z[:, s], z[:, v])[0]
        return -30 * np.log(residuals.var()) - len(s) * np.log(60) / 2

    scores, sizes, current = brute.log_weights(5, bic), dags.sum(axis=(1, 2)), 0
    for step in (1, -1):
        while True:
            members = dags[(classes == classes[current]).all(axis=(1, 2))]
            near = np.any([(dags != dag).sum(axis=(1, 2)) == 1 for dag in members], axis=0)
            options = np.where(near & (sizes == sizes[current] + step), scores, -np.inf)
            if options.max() <= scores[current]:
                break
            current = options.argmax()
    np.testing.assert_array_equal(jaxdag.ges(x), classes[current])


def test_ges_keeps_to_max_parents():
    graph = np.asarray(jaxdag.ges(gaussian(14, 10, seed=0), max_parents=2))
    assert extension(graph).sum(axis=0).max() == 2


def test_many_rows_give_the_true_class():
    dag = jaxdag.random_dag(12, key=1, degree=2)
    gauss = jaxdag.simulate_gaussian(dag, 50_000, coefficients=(0.4, 0.8)).data
    counts = jaxdag.simulate_categorical(dag, 50_000, levels=3).data
    for data in (gauss, counts):
        assert jaxdag.compare(jaxdag.ges(data), dag).shd == 0
    assert jaxdag.compare(jaxdag.pc(gauss, alpha=1e-3), dag).shd == 0
    # One categorical parent acts almost only together with another, which PC cannot see.
    found = jaxdag.compare(jaxdag.pc(counts, alpha=1e-3), dag, by="skeleton")
    assert (found.true_positives, found.false_positives) == (dag.sum() - 1, 0)


X = gaussian(7, 15, seed=3, density=0.5)
FAMILY = functools.cache(fair_bge(X))


def goodness(node, extra, others):
    sets = itertools.chain(*(itertools.combinations(sorted(others), k) for k in range(4)))
    return max(FAMILY(node, (*parents, extra)) for parents in sets)


def test_selection_by_scores_follows_its_definitions():
    methods = "top", "greedy", "back-and-forth"
    top, greedy, settled = (jaxdag.select_candidates(X, 3, method=method) for method in methods)
    assert (top != greedy).any()
    for v in range(7):
        others, chosen = set(range(7)) - {v}, set()
        best_alone = sorted(others, key=lambda u: FAMILY(v, (u,)))[-3:]
        assert set(np.flatnonzero(top[:, v])) == set(best_alone)
        for _ in range(3):
            chosen.add(max(others - chosen, key=lambda u: goodness(v, u, chosen)))
        assert set(np.flatnonzero(greedy[:, v])) == chosen
        members = set(np.flatnonzero(settled[:, v]).tolist())
        worth = {u: goodness(v, u, members - {u}) for u in members}
        worst = [u for u in members if worth[u] < min(worth.values()) + 1e-9]
        gains = [
            max(goodness(v, u, members - {w}) for u in others - members) - worth[w] for w in worst
        ]
        assert min(gains) < 1e-8


@pytest.mark.parametrize(
    "method", ["top", "greedy", "back-and-forth", "optimal", "pc", "mb", "ges"]
)
def test_selection_keeps_to_knowledge_and_finds_a_hidden_parent(method):
    """x2 is a parent of x0, but uncorrelated with it."""
    x = np.random.default_rng(0).normal(size=(3000, 7))
    x[:, 1] += x[:, 2]
    x[:, 0] += x[:, 1] - x[:, 2]
    x[:, 3:5] += 0.2 * x[:, [1]]
    knowledge = {"required": [("x6", "x0")], "forbidden": [(f"x{u}", "x5") for u in range(4)]}
    chosen = jaxdag.select_candidates(x, 3, method=method, **knowledge)
    assert chosen.sum(axis=0).tolist() == [3, 3, 3, 3, 3, 2, 3]
    assert chosen[6, 0] & chosen[1, 0] & ~chosen[:4, 5].any() & ~chosen.diagonal().any()
    if method in ("greedy", "back-and-forth", "optimal"):
        assert chosen[2, 0]


@pytest.mark.parametrize("method", ["pc", "mb", "ges"])
def test_resamples_find_a_weak_parent_which_then_goes_ahead_of_strong_proxies(method):
    x = np.random.default_rng(0).normal(size=(4000, 7))
    x[:, 3:] = x[:, [1]] + 0.5 * x[:, 3:]
    x[:, 0] += x[:, 1] + 0.3 * x[:, 2]
    found = selection.bootstrapped(method, as_dataset(x), np.random.default_rng(0))
    assert found[1:3, 0].all()
    assert not selection.top(scorer_of(x), 5)[2, 0]
    chosen = selection.top(scorer_of(x), int(found[:, 0].sum()), found)
    np.testing.assert_array_equal(chosen[:, 0], found[:, 0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxdag.pc(X, alpha=5), "alpha must be below 1"),
        (lambda: jaxdag.pc(X, test="g-squared"), "G-squared test needs categories"),
        (lambda: jaxdag.markov_blankets(X, test="z"), "Unknown test"),
        (lambda: jaxdag.ges(X, prior=jaxdag.EdgePrior(np.tri(7) / 2)), "both directions alike"),
        (lambda: jaxdag.select_candidates(X, 21), "k must be from 1 to 20"),
        (lambda: jaxdag.select_candidates(X, 2, method="gredy"), "Did you mean 'greedy'"),
    ],
)
def test_bad_settings_are_refused(call, message):
    with pytest.raises(jaxdag.InputError, match=message):
        call()

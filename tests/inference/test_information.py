"""Counts, information and the whole-graph likelihood, against direct sums."""

import math

import numpy as np
import pytest
from scipy import special, stats

import jaxdag
from jaxdag import InputError, MixedGraph
from jaxdag._data import counting
from jaxdag._graphs.heads import as_mask
from jaxdag._inference.ancestral.information import CategoricalInformation
from jaxdag._inference.ancestral.likelihood import CORRECTIONS
from jaxdag._support.compiling import compiled
from tests import mixed_brute as brute
from tests.helpers import categorical, gaussian

LEVELS = [2, 3, 2, 4, 3]
X = categorical(LEVELS, 300, seed=0)


def test_any_set_is_counted_by_one_compiled_kernel():
    rng = np.random.default_rng(0)
    levels = [2] * 70 + [3, 9, 65, 600]
    x, weights = rng.integers(0, levels, (700, len(levels))), rng.integers(0, 4, 700)
    x[350:, :60] = x[:350, :60]
    information = CategoricalInformation(x.T, weights.astype(float))
    information.entropies([0])
    program = compiled(counting._sums)._jitted
    before = program._cache_size()
    sets = [rng.choice(74, rng.integers(1, 20), replace=False) for _ in range(300)]
    sets += [[70, 71, 72, 73], [73]]
    found = information.entropies([as_mask(members) for members in sets])
    assert program._cache_size() == before
    sets += [range(60), range(74)]  # Far more cells than any integer holds.
    found += information.entropies([2**60 - 1, 2**74 - 1])
    rows = x.repeat(weights, axis=0)
    np.testing.assert_allclose(
        found, [len(rows) * brute.entropy(rows, members) for members in sets]
    )


@pytest.mark.parametrize(("rows", "levels"), [(1, 5), (2, 2), (7, 1), (30, 2), (12, 3), (7, 5)])
def test_the_nml_complexity_is_the_direct_sum(rows, levels):
    assert jaxdag.nml_complexity(rows, levels) == pytest.approx(brute.nml(rows, levels), abs=1e-10)


@pytest.mark.parametrize(("rows", "levels"), [(10**7, 3), (1000, 40), (1000, 1000), (50, 20_000)])
def test_the_nml_complexity_of_many_cells_is_stable_and_well_approximated(rows, levels):
    exact = jaxdag.nml_complexity(rows, levels)
    assert CORRECTIONS["nml"](levels - 1, rows) == pytest.approx(exact, abs=0.1)
    assert CORRECTIONS["nml"](math.inf, rows) > exact


def test_node_and_edge_scores_are_the_papers():
    x = X[:14]
    information = CategoricalInformation(x.T, np.ones(14))

    def fnml(v, given):
        fit = 14 * (brute.entropy(x, given) - brute.entropy(x, [v, *given]))
        return fit - sum(brute.nml(count, LEVELS[v]) for count in brute.counts(x, given))

    assert information.node_scores([(1, 0b101)])[0] == pytest.approx(fnml(1, [0, 2]))
    gain = (fnml(1, [0, 2]) - fnml(1, [2]) + fnml(0, [1, 2]) - fnml(0, [2])) / 2
    assert information.gains([(0, 1, 0b100), (1, 0, 0b100)]) == pytest.approx([gain, gain])


def test_evidence_is_a_mixture_of_chain_rules():
    logs = np.zeros(6)
    for place, alpha in enumerate(4.0 ** np.arange(-4, 2)):
        seen = np.full((2, 3, 4), alpha)
        for a, b, v in X[:, [0, 1, 3]]:
            logs[place] += np.log(seen[a, b, v] / seen[a, b].sum())
            seen[a, b, v] += 1
    found = CategoricalInformation(X.T, np.ones(len(X))).evidence([(3, 0b11)])
    assert found == pytest.approx([special.logsumexp(logs, b=1 / 6)])


def test_multivariate_information():
    for nodes in ([1], [0, 1], [0, 1, 2], [1, 2, 3, 4]):
        found = jaxdag.multivariate_information(X, [f"x{v}" for v in nodes])
        assert found == pytest.approx(brute.information(X, nodes))
    given = jaxdag.multivariate_information(X, ["x0", "x2"], "x1")
    assert given == pytest.approx(brute.information(X, [0, 2]) - brute.information(X, [0, 1, 2]))
    xor = {"a": [0, 0, 1, 1], "b": [0, 1, 0, 1], "c": [0, 1, 1, 0]}
    assert jaxdag.multivariate_information(xor, list(xor)) == pytest.approx(-math.log(2))
    y = gaussian(2, 50, seed=1, density=1)
    expected = -np.log(1 - np.corrcoef(y.T)[0, 1] ** 2) / 2
    assert jaxdag.multivariate_information(y, ["x0", "x1"]) == pytest.approx(expected)
    table = {"y": 7 * y[:, 0], "unused": ["text"] * 49 + [None]}
    entropy = stats.norm(0, table["y"].std()).entropy()
    assert jaxdag.multivariate_information(table, "y") == pytest.approx(entropy)


@pytest.mark.parametrize("seed", range(8))
def test_a_dag_scores_the_sum_of_its_conditional_entropies(seed):
    dag = np.asarray(jaxdag.random_dag(5, key=seed, degree=2.5))
    families = [(v, np.flatnonzero(column)) for v, column in enumerate(dag.T)]
    expected = -300 * sum(
        brute.entropy(X, [v, *parents]) - brute.entropy(X, parents) for v, parents in families
    )
    assert jaxdag.ancestral_score(X, dag, correction="none") == pytest.approx(expected)
    free = sum((LEVELS[v] - 1) * np.prod(np.take(LEVELS, parents)) for v, parents in families)
    found = jaxdag.ancestral_score(X, dag, correction="bic")
    assert found == pytest.approx(expected - free * np.log(300) / 2)

    y, expected = gaussian(5, 80, seed), 0
    y -= y.mean(axis=0)
    for v, parents in families:
        noise = y[:, v] - y[:, parents] @ np.linalg.lstsq(y[:, parents], y[:, v])[0]
        expected += (
            stats.norm(0, noise.std()).logpdf(noise).sum() - (2 + len(parents)) * np.log(80) / 2
        )
    assert jaxdag.ancestral_score(y, dag) == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(8))
def test_the_score_is_theorem_1_and_the_same_for_just_the_equivalent_graphs(seed):
    marks = brute.random_ancestral(5, seed, most=7)
    expected = sum(
        (-1) ** len(subset) * 300 * brute.information(X, subset)
        - math.prod(LEVELS[v] - 1 for v in subset) * np.log(300) / 2
        for subset in brute.ac_connected_subsets(marks)
    )
    assert jaxdag.ancestral_score(X, marks, correction="bic") == pytest.approx(expected)
    sparse = MixedGraph(brute.random_ancestral(5, seed, most=3))
    score = jaxdag.ancestral_score(X, sparse)
    for other in brute.orientations(np.asarray(sparse.marks)):
        same = abs(jaxdag.ancestral_score(X, other) - score) < 1e-8
        assert same == sparse.markov_equivalent(other)


def test_a_likelihood_with_too_many_terms_is_refused():
    marks = 2 * (1 - np.eye(40, dtype=int))
    with pytest.raises(InputError, match="more than 131,072 terms"):
        jaxdag.ancestral_score(gaussian(40, 60, seed=0, density=0.05), marks)

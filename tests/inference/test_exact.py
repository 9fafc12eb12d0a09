"""Exact inference, against enumeration and closed forms."""

import math

import numpy as np
import pytest
from scipy import special

import jaxdag
from jaxdag._inference.exact.solution import Solution
from jaxdag._spaces import complete
from tests import brute
from tests.helpers import by_node, categorical, fair_bge, gaussian, linear, scorer_of, tables_of

DAGS = brute.all_dags(5)
X, CODES = gaussian(5, 20, seed=0), categorical([2, 3, 2, 2, 3], 25, seed=0)
KNOWLEDGE = {"required": [("x3", "x1")], "tiers": [["x0", "x3"], ["x4"]], "max_parents": 2}
KNOWN = DAGS[:, 3, 1] & ~DAGS[:, 4, 0] & ~DAGS[:, 4, 3] & (DAGS.sum(axis=1).max(axis=1) <= 2)
NEXT = np.eye(5, k=1, dtype=bool) | np.eye(5, k=-1, dtype=bool)
PLUS_ONE = jaxdag.SearchSpace(skeleton=np.triu(NEXT), plus_one=True)


@pytest.mark.parametrize(
    ("data", "score", "settings", "allowed"),
    [
        (X, brute.bge, {}, True),
        (CODES, brute.bdeu, {}, True),
        (CODES, brute.bdeu, KNOWLEDGE, KNOWN),
        (X, brute.bge, {"space": PLUS_ONE}, (DAGS & ~NEXT).sum(axis=1).max(axis=1) <= 1),
    ],
)
def test_everything_matches_enumeration(data, score, settings, allowed):
    prior = np.where(allowed, brute.log_weights(5, lambda v, s: brute.fair(5, s)), -np.inf)
    logs = prior + brute.log_weights(5, lambda v, s: score(data, v, s))
    exact, posterior = special.softmax(logs), jaxdag.fit(data, tolerance=0.003, **settings)

    assert posterior.diagnostics.method == "exact"
    assert posterior.diagnostics.converged
    assert not posterior.edges()["mcse"].any()
    for found, relation in [
        (posterior.edge_probabilities(), DAGS),
        (posterior.ancestor_probabilities(), brute.ancestors(DAGS)),
    ]:
        np.testing.assert_allclose(found, np.tensordot(exact, relation, 1), atol=1e-7)
    evidence = special.logsumexp(logs) - special.logsumexp(prior)
    assert posterior.log_evidence == pytest.approx(evidence, abs=1e-8)

    sets = posterior.parent_sets("x1")
    assert sets["probability"].sum() == pytest.approx(1, abs=1e-6)
    for parents, probability in sets.itertuples(index=False):
        has = (DAGS[:, :, 1] == np.isin(posterior.names, parents)).all(axis=1)
        assert probability == pytest.approx(exact[has].sum(), abs=1e-10)

    best = posterior.best_dag()
    assert best.log_score == pytest.approx(logs.max(), abs=1e-8)
    assert logs[brute.dag_indices(best.adjacency[None])] == pytest.approx(logs.max(), abs=1e-8)

    drawn = brute.dag_indices(posterior.dags(posterior.num_draws))
    assert len(drawn) > 40_000
    assert brute.goodness_of_fit(drawn, exact) > 1e-3
    np.testing.assert_allclose(posterior.log_scores(len(drawn)), logs[drawn])


def test_a_flat_score_counts_the_dags():
    """Robinson's recurrence, at a size where rows of the grid have more supersets than lanes."""
    n, counts = 14, [1]
    for m in range(1, n + 1):
        terms = (math.comb(m, k) * 2 ** (k * (m - k)) * counts[m - k] for k in range(1, m + 1))
        counts.append(sum(term * (-1) ** i for i, term in enumerate(terms)))
    scorer = scorer_of(gaussian(n, 5, seed=0), prior="uniform")
    totals = Solution(type(scorer)(scorer.model.prior(), scorer.names))._totals
    expected = np.array([math.log(count) for count in counts])[np.bitwise_count(np.arange(2**n))]
    np.testing.assert_allclose(totals, expected, atol=1e-10)


def test_interleaved_independent_blocks_multiply():
    """Fourteen nodes in blocks of 5, 5 and 4, each of which has both low and high bits."""
    blocks = [np.arange(first, 14, 3) for first in range(3)]
    x, apart = (
        gaussian(14, 15, seed=1, density=0.4),
        np.arange(14) % 3 != np.arange(14)[:, None] % 3,
    )
    posterior = jaxdag.fit(x, forbidden=apart, prior="uniform", tolerance=0.004)
    edges, dags = np.asarray(posterior.edge_probabilities()), np.asarray(posterior.dags(10**6))
    assert not edges[apart].any()
    for block in blocks:
        exact = brute.posterior(len(block), lambda v, s, b=block: brute.bge(x, b[v], list(b[s])))
        expected = np.tensordot(exact, brute.all_dags(len(block)), 1)
        np.testing.assert_allclose(edges[np.ix_(block, block)], expected, atol=1e-7)
        assert brute.goodness_of_fit(brute.dag_indices(dags[:, block][:, :, block]), exact) > 1e-3


def test_weights_far_beyond_the_range_of_float64():
    posterior = jaxdag.fit(linear(np.diag([1.0] * 4, 1), 200_000, seed=0), max_parents=1)
    expected = np.diag([1, 2, 3, 4], 1) / 5 + np.diag([4, 3, 2, 1], -1) / 5
    np.testing.assert_allclose(posterior.edge_probabilities(), expected, atol=1e-6)
    np.testing.assert_allclose(posterior.dags(4000).mean(axis=0), expected, atol=0.03)


def test_sets_that_knowledge_leaves_with_no_dag_beside_large_weights():
    x = linear(np.diag([1.0] * 10, 1), 3000, seed=0)
    posterior = jaxdag.fit(x, max_parents=1, required=[("x2", "x3"), ("x9", "x10")])
    expected = np.diag(np.minimum(np.arange(1, 11), 3), 1) / 3 + np.diag([2, 1] + [0] * 8, -1) / 3
    np.testing.assert_allclose(posterior.edge_probabilities(), expected, atol=1e-6)
    np.testing.assert_allclose(posterior.dags(4000).mean(axis=0), expected, atol=0.03)


def test_the_chain_rule_gives_the_same_tables():
    data, settings = categorical([2, 3, 2, 2, 3, 2, 2, 4], 40, seed=1), {"required": [("x3", "x1")]}
    scorer = scorer_of(data, **settings)
    direct, chained = complete.family_counts(scorer)
    assert chained < direct / 2
    pairs = zip(
        by_node(complete.complete_tables(scorer)), by_node(tables_of(data, **settings)), strict=True
    )
    for ours, theirs in pairs:
        np.testing.assert_allclose(ours, theirs, atol=1e-9)


def test_coverage_and_the_optimal_candidates_match_enumeration():
    exact = brute.posterior(5, fair_bge(X))
    held = (DAGS <= NEXT).all(axis=1)
    found = jaxdag.coverage(X, NEXT)
    np.testing.assert_allclose(found.by_variable, exact @ held, atol=1e-10)
    assert found.mean == pytest.approx((exact @ held).mean())
    assert found.joint == pytest.approx(exact @ held.all(axis=1))

    nearly = (DAGS & ~NEXT).sum(axis=1).max(axis=1) <= 1
    assert jaxdag.coverage(X, PLUS_ONE).joint == pytest.approx(exact @ nearly)

    chosen = np.asarray(jaxdag.select_candidates(X, 2, method="optimal"))
    pairs = [np.isin(range(5), [a, b]) for a in range(5) for b in range(a)]
    best = np.max([exact @ (pair[:, None] >= DAGS).all(axis=1) for pair in pairs], axis=0)
    assert (chosen.sum(axis=0) == 2).all()
    np.testing.assert_allclose(exact @ (chosen >= DAGS).all(axis=1), best)


@pytest.mark.parametrize("call", [jaxdag.fit, jaxdag.find_map])
@pytest.mark.parametrize(("n", "memory"), [(22, "14"), (30, "4,832"), (400, r"10\^116")])
def test_too_many_variables_are_refused_with_the_memory_they_need(call, n, memory):
    with pytest.raises(jaxdag.InputError, match=f"about {memory} GB.*limit is 21"):
        call(gaussian(n, 5, seed=0, density=0), method="exact")


@pytest.mark.parametrize("settings", [{}, {"max_parents": 2, "required": [("x0", "x3")]}])
def test_numpy_and_the_compiled_recurrences_agree(monkeypatch, settings):
    x = gaussian(10, 80, seed=0)
    small = jaxdag.fit(x, **settings)
    monkeypatch.setattr("jaxdag._inference.exact.solution._MOST_IN_NUMPY", 0)
    large = jaxdag.fit(x, **settings)
    np.testing.assert_allclose(small._edges, large._edges, atol=1e-10)
    np.testing.assert_allclose(small._ancestors, large._ancestors, atol=1e-10)
    assert small.log_evidence == pytest.approx(large.log_evidence, abs=1e-8)
    assert small.best_dag().log_score == pytest.approx(large.best_dag().log_score, abs=1e-8)


def test_a_sum_that_would_overrun_its_limit_is_refused_at_once():
    with pytest.raises(jaxdag.InputError, match=r"about 1\d\d s.*Raise max_seconds from 20"):
        jaxdag.fit(gaussian(20, 50, seed=0), method="exact", max_seconds=20)
    assert jaxdag.fit(gaussian(8, 50, seed=0), method="exact", max_seconds=0.01).log_evidence

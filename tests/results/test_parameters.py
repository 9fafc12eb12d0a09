"""Parameter draws against closed forms."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxdag
from tests import brute
from tests.helpers import by_node, categorical, gaussian, scorer_of, tables_within

X = gaussian(4, 15, seed=1) * [1, 5, 0.2, 1] + [0, 3, -1, 8]
COMPLETE = np.triu(np.ones((4, 4), bool), 1)[np.ix_([2, 0, 3, 1], [2, 0, 3, 1])]
RATE = np.array([[2, 0.5, 0, -0.3], [0.5, 1, 0.2, 0], [0, 0.2, 3, 1], [-0.3, 0, 1, 1.5]])
COUNT = 40_000


def assert_mean(draws, expected):
    draws = np.asarray(draws, np.float64)
    errors = np.abs(draws.mean(axis=0) - expected)
    assert (errors <= 4.5 * draws.std(axis=0) / np.sqrt(len(draws)) + 1e-6).all()


@pytest.mark.parametrize("rate", [RATE, 0.3 * np.eye(4)])
def test_the_dag_wishart_score_follows_the_chain_rule(rate):
    scorer = scorer_of(X, score=jaxdag.DAGWishart(a=3.5, U=rate), prior="uniform")
    others = [tuple(u for u in range(4) if u != v) for v in range(4)]
    for node, table in enumerate(by_node(tables_within(scorer, others))):
        sets = [brute.members(mask, others[node]) for mask in range(8)]
        np.testing.assert_allclose(table, [brute.dag_wishart(X, node, s, 3.5, rate) for s in sets])
    expected = [brute.dag_wishart(X, 0, s, 3.5, rate) for s in ([2], [2, 1], [2, 3])]
    np.testing.assert_allclose(scorer.extensions_of([(0, (2,))])[0, [0, 1, 3]], expected)


@pytest.mark.parametrize("data", [None, X])
def test_the_precision_of_a_complete_dag_is_wishart(data):
    score = jaxdag.DAGWishart(a=6, U=RATE)
    drawn = jaxdag.draw_parameters(COMPLETE, data, score=score, count=COUNT)
    freedom, rate = (6, RATE) if data is None else (6 + len(X), RATE + X.T @ X)
    law, precision = stats.wishart(freedom, np.linalg.inv(rate)), np.asarray(drawn.precision())
    assert_mean(precision, law.mean())
    assert_mean((precision - law.mean()) ** 2, law.var())
    factor, diagonal = map(np.asarray, drawn.modified_cholesky())
    np.testing.assert_allclose(factor, np.eye(4) - drawn.coefficients())
    rebuilt = factor[:9] @ np.linalg.inv(diagonal[:9]) @ factor[:9].swapaxes(1, 2)
    np.testing.assert_allclose(rebuilt, precision[:9], rtol=1e-3, atol=1e-4)
    assert not np.any(drawn.intercepts())


@pytest.mark.parametrize("standardize", [False, True])
def test_bge_draws_follow_a_bayesian_regression_in_the_datas_units(standardize):
    """The reference puts the intercept in the design, as textbooks do."""
    dag, parents = np.zeros((4, 4), bool), [1, 2]
    dag[parents, 3] = dag[0, 1] = True
    score = jaxdag.BGe(alpha_mu=2, alpha_w=8, standardize=standardize)
    drawn = jaxdag.draw_parameters(dag, X, score=score, count=COUNT)
    shift, unit = (X.mean(axis=0), X.std(axis=0, ddof=1)) if standardize else (0 * X[0], X[0] ** 0)
    z, t = (X - shift) / unit, 2 * (8 - 4 - 1) / 3
    design = np.column_stack([np.ones(len(z)), z[:, parents]])
    information = np.diag([2, t, t]) + design.T @ design
    mean = np.linalg.solve(information, design.T @ z[:, 3])
    noise = stats.invgamma((7 + len(z)) / 2, scale=(t + z[:, 3] @ (z[:, 3] - design @ mean)) / 2)

    slopes = np.asarray(drawn.coefficients(), np.float64)[:, parents, 3]
    intercepts = drawn.intercepts()[:, 3] + slopes @ shift[parents] - shift[3]
    ours = np.column_stack([intercepts, slopes * unit[parents]]) / unit[3] - mean
    assert_mean(ours, 0)
    assert_mean(ours[:, None] * ours[..., None], noise.mean() * np.linalg.inv(information))
    assert stats.kstest(drawn.variances()[:, 3] / unit[3] ** 2, noise.cdf).pvalue > 1e-3
    assert ((drawn.coefficients() != 0) == dag).all()
    assert (drawn.dags() == dag).all()


def test_probability_tables_are_dirichlet():
    x, dag = categorical([2, 4, 3], 12, seed=0), np.triu(np.ones((3, 3), bool), 1)
    drawn = jaxdag.draw_parameters(dag, x, score=jaxdag.BDeu(ess=0.5), count=COUNT)
    alpha = np.full([len(set(column)) for column in x.T], 0.5)
    alpha /= alpha.size
    np.add.at(alpha, tuple(x.T), 1)
    total, tables = alpha.sum(axis=-1, keepdims=True), drawn.probability_tables("x2")["x0", "x1"]
    assert (total < 1).any()
    assert_mean(tables, alpha / total)
    assert_mean(tables**2, alpha * (alpha + 1) / (total * (total + 1)))
    assert drawn.levels == {"x0": (0, 1), "x1": (0, 1, 2, 3), "x2": (0, 1, 2)}


def test_draws_are_spread_over_a_stack_of_dags_and_follow_the_key():
    stack = np.stack([COMPLETE, COMPLETE.T])
    first, again, other = (jaxdag.draw_parameters(stack, X, count=6, key=key) for key in (0, 0, 1))
    np.testing.assert_array_equal(first.dags(), np.repeat(stack, 3, axis=0))
    np.testing.assert_array_equal(first.coefficients(), again.coefficients())
    assert not np.allclose(first.variances(), other.variances())


def test_a_labelled_dag_and_rate_are_matched_by_name():
    frame, order = pd.DataFrame(X, columns=list("abcd")), list("cadb")
    dag, rate = (
        pd.DataFrame(m, frame.columns, frame.columns).loc[order, order] for m in (COMPLETE, RATE)
    )
    pairs = [(dag, rate), (COMPLETE, RATE)]
    drawn = [
        jaxdag.draw_parameters(g, frame, score=jaxdag.DAGWishart(U=u), count=6) for g, u in pairs
    ]
    np.testing.assert_array_equal(*(parameters.coefficients() for parameters in drawn))


def test_traces_and_the_most_frequent_dag():
    sampler = jaxdag.Structure(proposal="fast", temperatures=1)
    posterior = jaxdag.fit(X, score="dag_wishart", method=sampler, tolerance=0.02)
    assert posterior.diagnostics.bias == "neighbourhood"
    assert "approximate" in repr(posterior)
    traces, dags = posterior.traces(), np.asarray(posterior.dags(posterior.num_draws))
    by_chain = dags.reshape(16, -1, 4, 4)
    np.testing.assert_array_equal(traces.sizes, by_chain.sum(axis=(2, 3)))
    halves = [by_chain[:, : by_chain.shape[1] // 2].mean(axis=(0, 1)), dags.mean(axis=0)]
    np.testing.assert_allclose(traces.running_edge_probabilities(2), halves)
    counts, top = np.bincount(brute.dag_indices(dags)), posterior.most_frequent_dag()
    assert counts[brute.dag_indices(top.adjacency[None])[0]] == counts.max()
    assert top.frequency == pytest.approx(counts.max() / len(dags))
    families = enumerate(np.flatnonzero(column).tolist() for column in np.asarray(top.adjacency).T)
    scores = itertools.starmap(
        lambda v, s: brute.dag_wishart(X, v, s, 4, np.eye(4)) + brute.fair(4, s), families
    )
    assert top.log_score == pytest.approx(sum(scores))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"score": jaxdag.DAGWishart(a=3)}, "must exceed 3"),
        ({"score": jaxdag.DAGWishart(U=np.ones((4, 4)))}, "positive definite"),
        ({"score": jaxdag.DAGWishart(U=np.triu(RATE))}, "symmetric"),
        ({"score": jaxdag.DAGWishart(U=np.eye(3))}, "U has shape"),
        ({"score": jaxdag.DAGWishart(U=-1)}, "U must be a positive"),
        ({"score": "bdeu"}, "Without data"),
        ({"score": "bic", "data": X}, "no prior for parameters"),
        ({"data": X[:, :3]}, "4 variables and the data 3"),
        ({"data": X * 1e200}, "other units"),
        ({"count": 0}, "count must be"),
    ],
)
def test_bad_requests_are_refused(arguments, message):
    with pytest.raises(jaxdag.InputError, match=message):
        jaxdag.draw_parameters(COMPLETE, **arguments)


def test_dag_wishart_warns_of_a_mean_that_is_not_zero(recwarn):
    x = gaussian(3, 50, seed=0)
    jaxdag.fit(x, score="dag_wishart")
    assert not recwarn
    with pytest.warns(jaxdag.DataWarning, match=r"that of 'x1' is .* data - data.mean"):
        jaxdag.fit(x + np.array([0, 5, 0]), score="dag_wishart")

"""BIC, fNML, a user's own score, and score files."""

import itertools
import math
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxdag
from jaxdag._model.scores.penalised import log_regrets
from jaxdag._spaces import wide_tables
from tests import brute
from tests.helpers import by_node, categorical, gaussian, linear, tables_of

X, CODES, DAGS = gaussian(4, 30, seed=0), categorical([2, 3, 4, 2], 12, seed=0), brute.all_dags(4)


def log_likelihood(column):
    return sum(count * math.log(count / len(column)) for count in Counter(column).values())


def regret(levels, n):
    """The maximised likelihoods of all samples, summed count by count."""
    counts = [c for c in itertools.product(range(n + 1), repeat=levels) if sum(c) == n]
    return math.log(sum(stats.multinomial.pmf(c, n, np.array(c) / n) for c in counts))


def cells(x, node, parents):
    keys = [tuple(row) for row in x[:, parents]]
    return [x[[key == cell for key in keys], node].tolist() for cell in set(keys)]


def categorical_bic(x, node, parents):
    levels = [len(set(column)) for column in x.T]
    free = math.prod(levels[u] for u in parents) * (levels[node] - 1)
    return sum(map(log_likelihood, cells(x, node, parents))) - free * math.log(len(x)) / 2


def fnml(x, node, parents):
    levels = len(set(x[:, node]))
    return sum(log_likelihood(cell) - regret(levels, len(cell)) for cell in cells(x, node, parents))


def gaussian_bic(x, node, parents):
    x = stats.zscore(x, ddof=1)
    residuals = x[:, node] - x[:, parents] @ np.linalg.lstsq(x[:, parents], x[:, node])[0]
    fit = stats.norm.logpdf(residuals, scale=residuals.std()).sum()
    return fit - (len(parents) + 2) * math.log(len(x)) / 2


@pytest.mark.parametrize(
    ("x", "score", "expected"),
    [(CODES, "bic", categorical_bic), (CODES, "fnml", fnml), (X, "bic", gaussian_bic)],
)
def test_scores_match_their_definitions(x, score, expected):
    tables = tables_of(x, score=score, prior="uniform")
    for node, weights in enumerate(by_node(tables)):
        sets = [brute.members(mask, tables.codebook.candidates[node]) for mask in range(8)]
        np.testing.assert_allclose(weights, [expected(x, node, s) for s in sets], atol=1e-6)


def test_the_regret_of_many_rows_follows_its_expansion():
    n = 10**6
    expected = math.log(math.sqrt(math.pi * n / 2) + 2 / 3 + math.sqrt(math.pi / (2 * n)) / 12)
    assert log_regrets([2], np.array([n], float))[0, -1] == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("method", ["exact", "order"])
def test_a_custom_score_is_called_once_for_each_allowed_set(method):
    calls = []

    def function(data, node, parents):
        calls.append((node, parents))
        sets = [data.columns.get_loc(name) for name in parents]
        return -math.inf if sets == [0, 1] else gaussian_bic(data.to_numpy(), int(node[1]), sets)

    found = jaxdag.find_map(X, score=jaxdag.CustomScore(function), max_parents=2, method=method)
    assert len(calls) == len(set(calls)) == 4 * 7

    def family(v, s):
        return -math.inf if s == [0, 1] or len(s) > 2 else gaussian_bic(X, v, s) + brute.fair(4, s)

    assert found.log_score == pytest.approx(brute.log_weights(4, family).max())
    score = jaxdag.CustomScore(function)
    assert jaxdag.local_score(X, "x1", ["x2"], score=score) == gaussian_bic(X, 1, [2])
    edges = jaxdag.fit(X, score=score, max_parents=2).edge_probabilities()
    np.testing.assert_allclose(edges, np.tensordot(brute.posterior(4, family), DAGS, 1), atol=1e-7)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"score": jaxdag.CustomScore(lambda *_: math.nan)}, "gave nan for 'x0'"),
        ({"score": jaxdag.CustomScore(lambda *_: None)}, "gave None"),
        ({"score": jaxdag.CustomScore(lambda *_: -math.inf)}, "no finite score with no parents"),
        ({"score": jaxdag.CustomScore(len), "weights": np.full(12, 2)}, "gets no weights"),
        ({"score": len}, r"CustomScore\(function\)"),
        ({"score": "fnml", "weights": np.full(12, 1.5)}, "needs whole weights"),
        ({"score": jaxdag.BIC(model="normal")}, "Unknown model"),
    ],
)
def test_bad_scores_are_refused(settings, message):
    with pytest.raises(jaxdag.InputError, match=message):
        jaxdag.fit(CODES, **settings)


def test_a_score_file_holds_the_scores_and_gives_the_same_posterior(tmp_path):
    path = tmp_path / "scores.jkl"
    jaxdag.write_jkl(X, path, max_parents=2)
    assert path.read_text().startswith("4\nx0 7\n")
    table = jaxdag.read_jkl(path)
    assert len(table) == 28
    for node, parents, score in table:
        assert score == pytest.approx(brute.bge(X, int(node[1]), [int(u[1]) for u in parents]))
    expected = jaxdag.fit(X, max_parents=2)
    for data in (table, path):
        np.testing.assert_allclose(
            jaxdag.fit(data).edge_probabilities(), expected.edge_probabilities(), atol=1e-7
        )
    jaxdag.write_jkl(table, tmp_path / "fewer.jkl", max_parents=1, numbered=True)
    fewer = jaxdag.read_jkl(tmp_path / "fewer.jkl")
    assert (fewer.names, len(fewer)) == (tuple("0123"), 16)


def test_a_pruned_file_in_any_order_is_read(tmp_path):
    path = tmp_path / "scores.jkl"
    path.write_bytes(
        b"\xef\xbb\xbf3\r\n2 2\r\n-1 2  1 0\r\n-2.0e0 0\r\n\r\n0 1\r\n-5\t0\r\n1 1\r\n-5 0"
    )
    edges = jaxdag.fit(path, prior="uniform").edge_probabilities()
    np.testing.assert_allclose(edges, np.outer([1, 1, 0], [0, 0, 1]) / (1 + np.exp(-1)), atol=1e-7)
    with pytest.raises(jaxdag.InputError, match="in no listed parent set: 0 -> 1"):
        jaxdag.fit(path, required=[(0, 1)])
    with pytest.raises(jaxdag.InputError, match="'2' has no finite score with just 0"):
        jaxdag.fit(path, required=[(0, 2)])


def test_a_file_with_required_edges_needs_them_again(tmp_path):
    required = [("x0", "x1")]
    jaxdag.write_jkl(X, tmp_path / "a.jkl", max_parents=None, required=required)
    ours, theirs = (jaxdag.fit(data, required=required) for data in (tmp_path / "a.jkl", X))
    np.testing.assert_allclose(ours.edge_probabilities(), theirs.edge_probabilities(), atol=1e-7)
    with pytest.raises(jaxdag.InputError, match="'x1' has no finite score with no parents"):
        jaxdag.fit(tmp_path / "a.jkl")


@pytest.fixture
def pairs(tmp_path):
    """Node 0 has 15 disjoint pairs, and no single parent that would point to them."""
    pairs = [f"{math.log(k + 1)} 2 {2 * k + 1} {2 * k + 2}" for k in range(15)]
    others = [f"{v} 1\n0 0" for v in range(1, 31)]
    (tmp_path / "a.jkl").write_text("\n".join(["31", "0 16", "-30 0", *pairs, *others]))
    return tmp_path / "a.jkl"


def test_sets_of_a_large_file_that_no_candidates_hold_are_sampled(pairs):
    edges = jaxdag.fit(pairs, prior="uniform", tolerance=0.005).edge_probabilities()
    np.testing.assert_allclose(edges[1:, 0], np.repeat(np.arange(1, 16), 2) / 120, atol=0.015)
    best = jaxdag.find_map(pairs, prior="uniform")
    assert best.log_score == pytest.approx(math.log(15))


def test_chains_that_never_enter_those_sets_have_not_converged(pairs, monkeypatch):
    whole = wide_tables._whole

    def faint(scorer, node):
        return (blocks := whole(scorer, node))._replace(weights=blocks.weights - 30)

    monkeypatch.setattr(wide_tables, "_whole", faint)
    with pytest.warns(jaxdag.ConvergenceWarning, match="A search found likely DAGs"):
        jaxdag.fit(pairs, prior="uniform", tolerance=0.005)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "its end.*number of variables"),
        ("2\na 1\n-1 0\n", "its end.*name"),
        ("1\na 2\n-1 0\n", "its end.*a score of 'a'"),
        ("1\na 1\n-1 1\n", "line 3.*a score of 'a'"),
        ("1\na 1\nnan 0\n", "line 3"),
        ("1\na 2\n-1 0\n-2 0\n", "line 4.*not had before"),
        ("2\na 1\n-1 0\na 1\n-1 0\n", "line 4.*not had before"),
        ("1\na 2\n-1 0\n-2 1 a\n", "line 4.*other variables"),
        ("1\na 2\n-1 0\n-2 1 b\n", "the parent 'b'"),
        ("1\na 1\n-1 0\nb 1\n", "line 4.*nothing more"),
    ],
)
def test_a_damaged_score_file_is_refused(tmp_path, text, message):
    (tmp_path / "a.jkl").write_text(text)
    with pytest.raises(jaxdag.InputError, match=message):
        jaxdag.read_jkl(tmp_path / "a.jkl")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "a.jkl"
    path.write_text("old")
    for data, settings, message in [
        (pd.DataFrame(X, columns=["a b", "c", "d", "e"]), {}, "numbered=True"),
        (linear(np.zeros((60, 60)), 5, seed=0), {}, "Lower max_parents"),
        (X, {"score": jaxdag.CustomScore(lambda d, v, s: math.nan if s[1:] else 0)}, "gave nan"),
    ]:
        with pytest.raises(jaxdag.InputError, match=message):
            jaxdag.write_jkl(data, path, max_parents=None, **settings)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]

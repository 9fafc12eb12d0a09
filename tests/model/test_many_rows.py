"""BDeu from the margins of a few joint tables."""

import numpy as np
import pytest

import jaxdag
from jaxdag._graphs.dag import pad
from jaxdag._model.scores import bdeu
from jaxdag._model.scores.many_rows import ManyRowsScore
from tests import brute
from tests.helpers import categorical, scorer_of


@pytest.fixture
def few_are_many(monkeypatch):
    monkeypatch.setattr(bdeu, "_MANY_ROWS", 100)


@pytest.mark.usefixtures("few_are_many")
@pytest.mark.parametrize("seed", range(3))
def test_sets_within_blocks_and_beyond_them_have_the_closed_form(seed):
    rng = np.random.default_rng(seed)
    x = categorical([*rng.integers(2, 5, 10), 40, *[200] * 9], 2000, seed)
    x = np.column_stack([np.unique(column, return_inverse=True)[1] for column in x.T])
    counts = rng.integers(1, 4, len(x))
    families = [
        rng.permutation(20 if k > 9 else 11)[:k].tolist() for k in [*range(1, 12)] * 3 + [20]
    ]
    nodes, parents = np.array([f[0] for f in families]), pad([f[1:] for f in families], 19)
    found = ManyRowsScore(x.T, counts.astype(float), 2.0).families(nodes, parents)
    rows = x.repeat(counts, axis=0)
    expected = [brute.bdeu(rows, f[0], f[1:], ess=2.0) for f in families]
    np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_a_score_does_not_depend_on_the_block_that_it_came_from():
    x, weights = categorical([3] * 9, 9000, 0), np.random.default_rng(0).random(9000)
    wanted, found = (np.array([0]), pad([[1]], 8)), set()
    for first in [1, 2, 3, 4, 5], [1, 6, 7, 8], [1]:
        score = ManyRowsScore(x.T, weights, 1.0)
        score.families(np.array([0]), pad([first], 8))
        found.add(score.families(*wanted).item())
    assert len(found) == 1


def test_every_method_gives_the_compiled_scores_answer(monkeypatch):
    x = categorical([3, 2, 4, 3, 2], 600, 0)
    expected = jaxdag.fit(x)
    monkeypatch.setattr(bdeu, "_MANY_ROWS", 100)
    assert isinstance(scorer_of(x).model.score, ManyRowsScore)
    found = jaxdag.fit(x)
    np.testing.assert_allclose(found.edge_probabilities(), expected.edge_probabilities(), atol=1e-6)
    assert found.log_evidence == pytest.approx(expected.log_evidence)
    best = jaxdag.find_map(np.tile(x, 4), max_parents=2)
    monkeypatch.undo()
    score = sum(
        brute.bdeu(np.tile(x, 4), v, parents) + brute.fair(20, parents)
        for v, parents in enumerate(map(np.flatnonzero, np.array(best.adjacency).T))
    )
    assert best.log_score == pytest.approx(score)

"""Reversals of covered edges, against the posterior over all DAGs."""

import jax
import numpy as np
import pytest

from jaxdag._inference.kernels.covered import reverse_covered
from jaxdag._spaces.codebook import Codebook
from jaxdag._spaces.precision import SPLIT
from jaxdag._spaces.space import Space
from jaxdag._spaces.tables import build_tables, packed_tables
from tests import brute
from tests.helpers import fair_bge, gaussian, scorer_of, tables_of

GROUPS, DRAWS = 2000, 8


def moved(tables, dags, guides, dtype=None):
    codes, guides = (tables.codebook.encode(x) for x in (dags, guides))
    keys, codes = jax.random.split(jax.random.key(0), GROUPS), codes.reshape(GROUPS, DRAWS, -1)
    move = jax.jit(jax.vmap(lambda *given: reverse_covered(*given), (None, 0, None, 0)))
    found = np.asarray(move(tables.space(dtype=dtype), codes.mT, guides.T, keys))
    return tables.codebook.dags(found.mT.reshape(GROUPS * DRAWS, -1))


def drawn(n, shares):
    return brute.all_dags(n)[np.random.default_rng(0).choice(len(shares), GROUPS * DRAWS, p=shares)]


@pytest.mark.parametrize("case", ["float32", "split", "no Metropolis rule"])
def test_they_keep_a_posterior_in_which_equivalent_dags_differ(case, monkeypatch):
    others = np.array([[u for u in range(4) if u != v] for v in range(4)], np.int32)
    logs = np.random.default_rng(1).normal(size=(4, 8))
    shares = brute.posterior(4, lambda v, s: logs[v, np.isin(others[v], s) @ [1, 2, 4]])
    if case == "no Metropolis rule":
        monkeypatch.setattr(Space, "weight", lambda self, node, masks: 0.0 * masks)
    start = drawn(4, shares)
    end = moved(packed_tables(others, logs), start, start[:3], SPLIT if case == "split" else None)
    assert (end != start).any(axis=(1, 2)).mean() > 0.3
    fit = brute.goodness_of_fit(brute.dag_indices(end), shares)
    assert fit < 1e-6 if case == "no Metropolis rule" else fit > 1e-3


@pytest.mark.parametrize("guides", ["empty", "drawn"])
def test_they_keep_to_uneven_candidates_and_bundles(guides):
    x, dags = gaussian(5, 15, seed=1), brute.all_dags(5)
    lists, bundled = [(1, 2, 3, 4), (0, 2), (0, 1, 3, 4), (0,), (0,)], np.zeros((5, 5), bool)
    inside = np.array([[u in members for members in lists] for u in range(5)])
    bundled[[3, 4], 2] = True
    allowed = (dags <= inside).all(axis=(1, 2)) & (dags[:, 3, 2] == dags[:, 4, 2])
    shares, scorer = brute.posterior(5, fair_bge(x), allowed), scorer_of(x)
    tables = build_tables(scorer, Codebook.of(inside, bundled, scorer.low_bits, 4))
    start = drawn(5, shares)
    end = moved(tables, start, start[:4] & (guides == "drawn"))
    assert (end != start).any(axis=(1, 2)).mean() > 0.1
    assert ((end | end.mT) == (start | start.mT)).all()
    assert brute.goodness_of_fit(brute.dag_indices(end), shares) > 1e-3


def test_the_root_of_a_path_ends_anywhere():
    path = np.eye(4, k=1, dtype=bool)
    end = moved(
        tables_of(gaussian(4, 15, seed=0)), np.tile(path, (GROUPS * DRAWS, 1, 1)), path[None]
    )
    np.testing.assert_allclose((~end.any(axis=1)).mean(axis=0), 0.25, atol=0.02)

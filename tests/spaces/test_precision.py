"""Log weights of millions of nats, whose small differences decide."""

import itertools

import numpy as np
import pytest

import jaxdag
from jaxdag._graphs.dag import adjacency
from jaxdag._spaces import tables as tables_module
from tests import brute
from tests.helpers import coupled_chains

N = 3


def huge():
    """Complete DAGs share a gain of about 1e8 nats, and differ by about 1."""
    rng, lists = np.random.default_rng(0), tables_module.all_others(N)
    of_set, small = 3e7 * np.bitwise_count(np.arange(2**N)) ** 2.0, rng.normal(size=(N, 2**N))
    of_set += 1e6 * rng.random(2**N)

    def family(v, parents):
        mask = sum(1 << u for u in parents)
        return of_set[mask | 1 << v] - of_set[mask] + small[v, mask]

    logs = [
        np.array([family(v, itertools.compress(members, [m & 1, m & 2])) for m in range(4)])
        for v, members in enumerate(lists)
    ]
    return tables_module.packed_tables(lists, np.array(logs)), brute.posterior(N, family)


def dag_fit(sampler):
    tables, exact = huge()
    space, start = (
        tables.space(queries=sampler._queries),
        tables.codebook.encode(np.tri(N, k=-1) > 0),
    )
    codes = coupled_chains(sampler, space, start, [1, 0.37], 20_000, 60)[1][:, 0]
    return brute.goodness_of_fit(
        brute.dag_indices(tables.codebook.decode(codes).matrices(adjacency)), exact
    )


@pytest.mark.parametrize(
    "sampler", [jaxdag.Levels, jaxdag.Order, jaxdag.Partition, jaxdag.Structure]
)
def test_dags_follow_the_posterior(sampler):
    """A complete DAG fits one order, so here the order chain has no bias."""
    assert dag_fit(sampler()) > 1e-3


def test_one_float32_would_not_do(monkeypatch):
    monkeypatch.setattr(tables_module, "LARGEST_SINGLE", np.inf)
    assert dag_fit(jaxdag.Levels()) < 1e-9

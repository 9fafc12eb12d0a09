"""The loops that are shaped for an accelerator, run on the CPU.

They are compared with enumeration, or with the CPU's form, which the other tests compare with it.
`pytest --accelerator-form` runs those tests in this form too.
"""

import dataclasses
import functools

import chex
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

import jaxdag
from jaxdag._data.counting import CellSums
from jaxdag._graphs.dag import adjacency, as_bitmasks, pad
from jaxdag._inference.exact import recurrence
from jaxdag._inference.kernels import dag_moves, levels, moves
from jaxdag._inference.search import restarts
from jaxdag._spaces import colouring
from jaxdag._spaces.scorer import TracedScorer
from jaxdag._support import runtime
from jaxdag._support.forms import accelerated, by_platform, summable
from jaxdag._support.runtime import ACCELERATED
from tests import brute
from tests.helpers import categorical, coupled_chains, fair_bge, gaussian, scorer_of, tables_within
from tests.inference.test_moves import case


def in_both_forms(function, *arguments):
    results = []
    for form in False, True:
        with ACCELERATED(form):
            results.append(jax.device_get(jax.jit(function)(*arguments)))
    return results


def with_hub(n, k, seed):
    """Random candidates, among which every node has node 0."""
    rng = np.random.default_rng(seed)
    others = [rng.permutation([u for u in range(1, n) if u != v]) for v in range(n)]
    return [[0] * (v > 0) + list(others[v][: rng.integers(k)]) for v in range(n)]


def test_the_form_follows_the_platform_that_is_compiled_for():
    def function(x):
        return by_platform(lambda: jnp.cos(x) if accelerated() else jnp.sin(x))

    with ACCELERATED(None):
        traced = jax.jit(function).trace(1.0)
        texts = [
            traced.lower(lowering_platforms=(name,)).as_text() for name in ("cpu", "cuda", "tpu")
        ]
    found = [("stablehlo.sine" in text, "stablehlo.cosine" in text) for text in texts]
    assert found == [(True, False), (False, True), (False, True)]


@pytest.mark.parametrize(
    ("sampler", "kind"),
    [
        (jaxdag.Levels(), "anchored"),
        (jaxdag.Order(), "bundled"),
        (jaxdag.Partition(), "bundled"),
        (jaxdag.Structure(proposal="exact"), "candidates"),
    ],
    ids=["levels", "order", "partition", "structure"],
)
def test_both_forms_make_the_same_moves(sampler, kind):
    """Only rounding can part two chains."""
    space, chains = case(kind)[0].space(sampler._queries), 2000
    noise = np.random.default_rng(0).random((4, sampler._uniforms(space), chains), np.float32)

    def sweeps(noise):
        start = sampler._start(space, jnp.zeros((4, chains), jnp.int32), noise[0, :4])
        advance = functools.partial(sampler._advance, space, beta=jnp.linspace(0.3, 1, chains))
        return jax.lax.scan(lambda state, u: advance(state, uniforms=u), start, noise[1:])[
            1
        ].parents

    looped, padded = in_both_forms(sweeps, noise)
    assert len(np.unique(looped[-1], axis=1).T) > 30
    assert (looped == padded).all(axis=(0, 1)).mean() > 0.995


@pytest.mark.parametrize("seed", range(3))
def test_a_colour_has_no_two_nodes_of_one_factor(seed):
    candidates = pad(with_hub(n := 60 + 70 * seed, 12, seed), 16)
    colours = colouring.colouring(candidates)
    assert sorted(colours[colours >= 0]) == list(range(n))
    assert (np.diff((colours[:, 0] >= 0).astype(int)) <= 0).all()
    assert (colours[:, 0] >= 0).sum() < 45
    factors = np.vstack([adjacency(candidates) | np.eye(n, dtype=bool), np.zeros(n, bool)])
    assert factors[colours].sum(axis=1).max() == 1
    np.testing.assert_array_equal(jax.jit(colouring.colouring)(candidates), colours)


@pytest.mark.parametrize("gain", [1, 10**4], ids=["single", "split"])
def test_moving_a_colour_at_once_is_moving_its_nodes_in_turn(gain):
    n, chains, rng = 70, 100, np.random.default_rng(0)
    tables = tables_within(scorer_of(gaussian(n, 40, 0, density=0.05)), with_hub(n, 12, seed=0))
    space = dataclasses.replace(tables, logs=gain * tables.logs).space()
    order = np.asarray(space._colours)[space._colours >= 0]
    assert (space._colours[:, 0] >= 0).sum() > colouring.COLOURS
    start, noise = rng.integers(1, 4, (n, chains), np.int32), rng.random((2, n, chains), np.float32)
    relocated = functools.partial(levels._relocated, space, jnp.full(chains, 0.5 / gain))
    with ACCELERATED(True):
        together = jax.jit(functools.partial(space.update_nodes, relocated))(start, *noise)
    with ACCELERATED(False):
        in_turn, relocated = start.copy(), jax.jit(relocated)
        for node in order:
            in_turn[node] = relocated(in_turn, node, *noise[:, node])
    assert (in_turn != start).mean() > 0.3
    assert (in_turn == together).all(axis=0).mean() > 0.95


def test_chains_that_move_colours_follow_the_posterior_only_if_those_are_unrelated(monkeypatch):
    monkeypatch.setattr(colouring, "COLOURS", 2)
    x, candidates = gaussian(5, 25, seed=1, density=1), [(1,), (0, 2), (1,), (4,), (3, 2)]
    inside = adjacency(pad(candidates, 2))
    exact = brute.posterior(5, fair_bge(x), (brute.all_dags(5) <= inside).all(axis=(1, 2)))
    tables = tables_within(scorer_of(x), candidates)
    space = tables.space()
    assert (space._colours >= 0).sum(axis=1).tolist() == [2, 2, 1, 0, 0]
    related = dataclasses.replace(space, _colours=jnp.array(pad([(0, 1), (2,), (3, 4), (), ()], 4)))
    fits = []
    for chosen in space, related:
        with ACCELERATED(True):
            codes = coupled_chains(jaxdag.Levels(), chosen, tables.required, [1, 0.4], 20_000, 20)
        dags = tables.codebook.dags(codes[1][:, 0])
        fits.append(brute.goodness_of_fit(brute.dag_indices(dags), exact))
    assert fits[0] > 1e-3 > 1e-9 > fits[1]


@pytest.mark.parametrize("k", [2, 3, 5, 18, 30])
def test_descendants_by_squaring(k):
    rng = np.random.default_rng(k)
    dags = np.triu(rng.random((20, k, k)) < 2 / k, 1)
    dags[0] = np.eye(k, k=1)
    expected = [1 + sum(2 ** int(v) for v in nx.descendants(nx.DiGraph(dag), 0)) for dag in dags]
    for found in in_both_forms(dag_moves._descendants, as_bitmasks(dags.swapaxes(1, 2)).T, 0):
        assert found.tolist() == expected


def test_an_option_of_no_weight_is_never_chosen():
    logs = np.where(np.arange(40) % 2, np.random.default_rng(0).normal(size=40), -np.inf)[:-1]
    uniform = np.float32([0, *np.linspace(0, 1, 10**4, endpoint=False), 1 - 2**-23])
    looped, padded = in_both_forms(moves.choose, np.tile(logs[:, None], len(uniform)), uniform)
    assert (padded % 2 == 1).all()
    assert (looped == padded).mean() > 0.999


def test_exact_sums_are_the_same():
    def both(sums):
        logs = recurrence.log_totals(sums)
        return logs, recurrence.probabilities(sums, logs)

    counts = np.bitwise_count(np.arange(2**10))
    sums = np.random.default_rng(0).random((10, 1)) * counts
    with jax.enable_x64(True):
        chex.assert_trees_all_close(*in_both_forms(both, sums), atol=1e-11)


def test_summable_weights_add_up_alike_in_any_order():
    weights = np.random.default_rng(0).exponential(size=5000)
    with jax.enable_x64(True):
        same, rounded = in_both_forms(summable, weights)
        slopes = in_both_forms(jax.grad(lambda w: summable(w).sum()), weights)
    orders = [np.random.default_rng(seed).permutation(5000) for seed in range(20)]
    assert len({same[order].cumsum()[-1] for order in orders}) > 1
    assert len({rounded[order].cumsum()[-1] for order in orders}) == 1
    np.testing.assert_allclose(rounded, weights, rtol=0, atol=1e-12)
    np.testing.assert_array_equal(slopes, 1)


def test_many_sets_are_counted_at_once(monkeypatch):
    monkeypatch.setattr(runtime, "is_accelerator", lambda device: True)
    codes, weights = categorical([2, 7, 30, 3, 40], 300, seed=0), np.linspace(0.1, 2, 300)
    sums = CellSums(codes.T, weights, jax.tree_util.Partial(lambda n, k: (n**2 * k)[:, None]))
    sets = [(), (1,), (4, 2), (0, 1, 2, 3, 4)]
    cells = [np.unique(codes[:, list(s)], axis=0, return_inverse=True)[1] for s in sets]
    expected = [k * (np.bincount(c.ravel(), weights) ** 2).sum() for k, c in enumerate(cells, 1)]
    np.testing.assert_allclose(sums(pad(sets, 5), np.arange(1, 5))[:, 0], expected)


def test_searches_side_by_side_find_the_same():
    scorer = scorer_of(gaussian(7, 100, seed=0))
    origins = restarts.origins_at(
        np.zeros((3, 7, 7), bool), np.random.default_rng(0).random((3, 99))
    )

    def search(model, origins):
        searcher = restarts.traced_search(TracedScorer.within(model, 2**8))
        return searcher(origins, jnp.zeros((7, 7), bool), 12).log_score

    with jax.enable_x64(True):
        looped, padded = in_both_forms(search, scorer.model, origins)
    np.testing.assert_allclose(padded, looped)
    assert padded.max() == pytest.approx(jaxdag.find_map(gaussian(7, 100, seed=0)).log_score)

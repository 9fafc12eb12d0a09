"""Every move of every sampler, in float32 and in each kind of space, against enumeration.

Each outcome is the last state of its own chain, so outcomes are independent.
"""

import dataclasses
import functools
import itertools

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from jax import lax
from scipy import special

import jaxdag
from jaxdag._graphs.dag import adjacency
from jaxdag._graphs.draws import Draws
from jaxdag._inference.kernels import dag_moves, levels, neighbours, partition
from jaxdag._inference.kernels.sampler import ChainState
from jaxdag._spaces.candidates import codebook_of
from jaxdag._spaces.tables import build_tables
from jaxdag._spaces.wide_tables import Anchors, build_wide_tables
from tests import brute
from tests.extend.examples import PairMoves
from tests.helpers import (
    BATCH,
    by_node,
    coupled_chains,
    fair_bge,
    gaussian,
    linear,
    scorer_of,
    tables_of,
)

N, CHAINS = 4, 40_000
X, DAGS = gaussian(N, 12, seed=2, density=0.8), brute.all_dags(N)
CORE = np.array([[0, 1, 0, 1], [1, 0, 0, 1], [1, 0, 0, 1], [0, 1, 0, 0]], bool)
FEW = np.array([[0, 1, 0, 0], [1, 0, 0, 1], [0, 0, 0, 0], [0, 1, 0, 0]], bool)
ORDERS = np.array(list(itertools.permutations(range(1, N + 1))), np.int32)
FITS = ~(DAGS[:, None] & (ORDERS[:, :, None] >= ORDERS[:, None, :])).any(axis=(2, 3))
SPACES = ["candidates", "bundled", "plus_one", "plus_small", "all_small"]
BUNDLE = np.array([[0, 0, 0, 0], [0, 0, 0, 1], [0, 0, 0, 1], [0, 0, 0, 0]], bool)


@functools.cache
def case(kind):
    """A space's tables, and the posterior within it."""
    if kind in ("bundled", "anchored"):
        return bundled_case(anchored=kind == "anchored")
    sizes, strays = DAGS.sum(axis=1), (DAGS & ~CORE).sum(axis=1)
    promoted = np.roll(np.eye(N, dtype=bool), -1, axis=1) & FEW.any(axis=0)
    space, allowed, inside, core = {
        "candidates": ({"candidates": CORE}, strays == 0, None, None),
        "plus_one": (
            {"candidates": FEW, "plus_one": True},
            (DAGS & ~FEW).sum(axis=1) <= 1,
            FEW | promoted,
            FEW,
        ),
        "plus_small": (
            {"candidates": CORE, "any_up_to": 2},
            (strays == 0) | (sizes <= 2),
            CORE,
            CORE,
        ),
        "all_small": ({"candidates": [], "any_up_to": 2}, sizes <= 2, FEW, FEW & False),
    }[kind]
    settings = {"space": jaxdag.SearchSpace(**space)}
    if inside is None:
        tables = tables_of(X, **settings)
    else:
        tables = build_wide_tables(
            scorer_of(X, **settings),
            inside,
            core,
            tables_of(X).codebook.decode(np.zeros((1, N), int)),
        )
    return tables, brute.posterior(N, fair_bge(X), allowed.all(axis=1))


def bundled_case(anchored):
    """x3 has both x1 and x2 as parents, or neither. Anchors bring back all its other sets."""
    scorer, inside = scorer_of(X), ~np.eye(N, dtype=bool)
    if not anchored:
        allowed = DAGS[:, 1, 3] == DAGS[:, 2, 3]
        tables = build_tables(scorer, codebook_of(scorer, inside, BUNDLE))
        return tables, brute.posterior(N, fair_bge(X), allowed)
    inside[0, 3], none = False, Anchors(np.zeros((0, 2), np.int32), np.zeros(0))
    sets = Anchors(np.array([[0, -1], [1, -1], [2, -1], [1, 0], [2, 0]], np.int32), np.zeros(5))
    pilot, core = Draws.of(DAGS[:1]), np.zeros_like(inside)
    tables = build_wide_tables(scorer, inside, core, pilot, BUNDLE, [none] * 3 + [sets])
    return tables, brute.posterior(N, fair_bge(X))


def padded_space(tables, sampler):
    """Spaces of one type get one shape, and so one compilation."""
    space = tables.space(queries=sampler._queries)
    assert space._sums.dtype == np.float32
    shapes = {"_weights": (99,), "_sums": (99,), "_keep": (3, 99)}
    shapes |= {"_anchors": (2, 99)} if space.has_blocks else {}
    shapes["_containing"] = (3 if len(space._containing) else 0, 99)
    changes = {}
    for name, shape in shapes.items():
        array = getattr(space, name)
        widths = [(0, want - has) for want, has in zip(shape, array.shape, strict=True)]
        changes[name] = np.pad(array, widths, constant_values=-1 * (name != "_keep"))
    return dataclasses.replace(space, **changes)


def only(sampler, *moves, **settings):
    """A sampler with just these moves, without the redraw that it would add."""

    class Only(sampler):
        @property
        def _moves(self):
            return moves

    return sampler(moves=moves) if sampler is jaxdag.Order else Only(**settings)


@functools.cache
def sweeper(sampler, move):
    kernel = only(sampler, move)

    @jax.jit
    def run(space, state, sweeps):
        def batch(inputs):
            def sweep(done, carry):
                keys = jax.random.split(jax.random.fold_in(inputs[0], done), BATCH)
                state, info = jax.vmap(lambda k, s: kernel._step(k, s, space, jnp.array(1.0)))(
                    keys, carry[0]
                )
                return state, info.parents

            return lax.fori_loop(0, sweeps, sweep, (inputs[1], inputs[1].blocks))

        keys = jax.random.split(jax.random.key(0), CHAINS // BATCH)
        result = lax.map(batch, (keys, jax.tree.map(lambda a: a.reshape(-1, BATCH, N), state)))
        return jax.tree.map(lambda a: a.reshape(-1, N), result)

    return kernel, run


def states_of(tables, space, sampler, dags, orders):
    """The states that stand for some DAGs."""
    masks, blocks = np.zeros((2, len(dags), N), np.int32)
    for v in range(N):
        book, width = tables.codebook, 2 ** tables.codebook.widths[v]
        further = np.diff(book.first_anchor)[v] << book.block_bits[v] if space.has_blocks else 0
        for code in range(width + further):
            members = book.members(np.array(v), np.array(code))
            if code >= width or code & ~book.full[v] == 0:
                has = (dags[:, :, v] == np.isin(range(N), members)).all(axis=1)
                masks[has, v] = code
            if code >= width:
                block, mask = divmod(code - width, 2 ** book.block_bits[v])
                masks[has, v] = mask | (2 ** (members[3:] >= 0).sum() - 1) << 20
                blocks[has, v] = 1 + block
    depths = 1 + sum(np.linalg.matrix_power(dags.astype(int), k).any(axis=1) for k in range(1, N))
    position = {jaxdag.Order: orders, jaxdag.Partition: depths, jaxdag.Structure: masks}[sampler]
    return ChainState(position.astype(np.int32), blocks)


def fit_after(sampler, move, kind, *, sweeps, from_target):
    """The p-value of the last DAGs, and the share of chains that are no longer where they began."""
    (tables, exact), (kernel, run) = case(kind), sweeper(sampler, move)
    joint = exact[:, None] * FITS / (1 if sampler is jaxdag.Order else FITS.sum(axis=1)[:, None])
    joint /= joint.sum()
    drawn = np.random.default_rng(0).choice(joint.size, CHAINS, p=joint.ravel()) * from_target
    dag, order = np.divmod(drawn, len(ORDERS))
    space = padded_space(tables, kernel)
    start = states_of(tables, space, sampler, DAGS[dag], ORDERS[order])
    state, codes = run(space, start, sweeps)
    dags = brute.dag_indices(tables.codebook.decode(np.asarray(codes)).matrices(adjacency))
    moved = (state.position != start.position).any(axis=1).mean()
    return brute.goodness_of_fit(dags, joint.sum(axis=1)), moved


ERGODIC = [
    *((jaxdag.Order, move) for move in ["transposition", "global_swap", "relocation"]),
    *((jaxdag.Partition, move) for move in ["split_join", "node_move", "relocation", "redraw"]),
    *((jaxdag.Structure, move) for move in ["add_delete", "redraw"]),
]
OTHERS = [
    *((jaxdag.Partition, move) for move in ["adjacent_swap", "global_swap", "new_reversal"]),
    *((jaxdag.Structure, move) for move in ["reverse", "new_reversal"]),
]


@pytest.mark.parametrize(("sampler", "move"), ERGODIC + OTHERS)
def test_each_move_keeps_its_target_in_every_space(sampler, move):
    for kind in SPACES:
        p, moved = fit_after(sampler, move, kind, sweeps=12, from_target=True)
        assert p > 2e-4, kind
        assert moved > 0.03, kind
    if (sampler, move) in ERGODIC:
        assert fit_after(sampler, move, "candidates", sweeps=60, from_target=False)[0] > 2e-4


@pytest.mark.parametrize(
    "sampler", [jaxdag.Levels, jaxdag.Order, jaxdag.Partition, jaxdag.Structure, PairMoves]
)
def test_coupled_chains_with_all_moves_reach_the_target_in_every_space(sampler):
    for kind in [*SPACES, "anchored"]:
        if sampler is PairMoves and kind not in ("candidates", "plus_one"):  # It is slow.
            continue
        tables, exact = case(kind)
        exact = exact * FITS.sum(axis=1) if sampler is jaxdag.Order else exact
        space = padded_space(tables, sampler())
        sweeps = 40 if sampler in (jaxdag.Structure, PairMoves) else 24
        codes = coupled_chains(sampler(), space, tables.required, [1, 0.3], 20_000, sweeps)[1]
        dags = tables.codebook.decode(codes[:, 0]).matrices(adjacency)
        assert brute.goodness_of_fit(brute.dag_indices(dags), exact / exact.sum()) > 2e-4, kind


def test_a_run_of_redraws_keeps_the_target_and_is_reversible():
    """Heated chains rely on reversibility. Runs that all go one way keep the target, but fail."""
    rng, redraw_run = np.random.default_rng(0), jax.jit(dag_moves.redraw_run)

    def asymmetry(kind, one_way):
        tables, exact = case(kind)
        space = jax.device_put(padded_space(tables, jaxdag.Levels()))
        before = DAGS[rng.choice(len(DAGS), CHAINS, p=exact)]
        parents, blocks = (
            field.T for field in states_of(tables, space, jaxdag.Structure, before, None)
        )
        uniforms = rng.random((N, dag_moves.UNIFORMS, CHAINS), np.float32)
        uniforms[1, 0] *= not one_way
        parents, blocks = redraw_run(space, parents, blocks, np.full(CHAINS, N), uniforms)
        after = tables.codebook.decode(np.asarray(space.at(blocks).codes(parents)).T).matrices(
            adjacency
        )
        assert brute.goodness_of_fit(brute.dag_indices(after), exact) > 2e-4, kind
        first, second = (dags.reshape(CHAINS, -1, 1).astype(np.int8) for dags in (before, after))
        flows = first * second.mT - second * first.mT
        return (abs(flows.sum(axis=0)) / np.sqrt(1 + abs(flows).sum(axis=0))).max()

    assert max(asymmetry(kind, one_way=False) for kind in SPACES) < 4.5
    assert asymmetry("all_small", one_way=True) > 6


def test_a_run_of_redraws_equals_its_redraws_one_by_one():
    n, longest, chains, rng = 11, 7, 300, np.random.default_rng(0)
    tables = tables_of(gaussian(n, 12, seed=0, density=0.5))
    space, redraw = tables.space(), jax.jit(dag_moves.redraw)
    dags = [np.asarray(jaxdag.random_dag(n, degree=3, key=key)) for key in range(10)]
    start = np.tile(np.transpose([tables.codebook.encode(dag) for dag in dags]), chains // 10)
    uniforms = rng.random((longest, dag_moves.UNIFORMS, chains), np.float32)
    lengths, blocks = rng.integers(1, longest + 1, chains), np.zeros_like(start)
    found = jax.jit(dag_moves.redraw_run)(space, start, blocks, lengths, uniforms)[0]
    first, direction = (uniforms[0, 0] * n).astype(int), np.where(uniforms[1, 0] < 0.5, -1, 1)
    expected = start
    for step, noise in enumerate(uniforms.copy()):
        noise[0] = ((first + direction * step) % n + 0.5) / n
        expected = np.where(step < lengths, redraw(space, expected, blocks, noise)[0], expected)
    np.testing.assert_array_equal(found, expected)


def test_coupled_level_chains_with_runs_of_redraws_reach_the_target(monkeypatch):
    class Runs(jaxdag.Levels):
        """A class of its own is traced anew."""

    monkeypatch.setattr(levels, "_NODES_PER_REDRAW", 1)
    tables, exact = case("plus_one")
    space = padded_space(tables, Runs())
    codes = coupled_chains(Runs(), space, tables.required, [1, 0.7, 0.3], 20_000, 20)[1]
    dags = tables.codebook.decode(codes[:, 0]).matrices(adjacency)
    assert brute.goodness_of_fit(brute.dag_indices(dags), exact) > 2e-4


def coupled_dags(sampler, tables):
    space = padded_space(tables, sampler)
    codes = coupled_chains(sampler, space, tables.required, [1, 0.3], CHAINS, 40)[1]
    return brute.dag_indices(tables.codebook.decode(codes[:, 0]).matrices(adjacency))


def test_bcdags_proposals_reach_their_targets():
    """Without its Hastings ratio, the chain also weighs each DAG by its number of neighbours."""
    tables = tables_of(X, prior="uniform")
    exact, changed = brute.posterior(N, functools.partial(brute.bge, X)), DAGS[:, None] != DAGS
    counts = (np.triu(changed | changed.swapaxes(2, 3)).sum(axis=(2, 3)) == 1).sum(axis=1)
    tilted = exact * counts / (exact @ counts)
    for sampler, right, wrong in [
        (only(jaxdag.Structure, "add_delete", "reverse", proposal="exact"), exact, tilted),
        (jaxdag.Structure(proposal="fast"), tilted, exact),
    ]:
        found = coupled_dags(sampler, tables)
        assert brute.goodness_of_fit(found, right) > 2e-4
        assert brute.goodness_of_fit(found, wrong) < 1e-9
    tables, exact = case("plus_one")
    found = coupled_dags(
        jaxdag.Structure(moves=["add_delete", "reverse"], proposal="exact"), tables
    )
    assert brute.goodness_of_fit(found, exact) > 2e-4


def test_neighbours_are_found_beyond_one_word_of_nodes():
    n, rng = 40, np.random.default_rng(0)
    dag = np.asarray(jaxdag.random_dag(n, degree=3))
    allowed = (dag | (rng.random((n, n)) < 0.08) | (dag.T & (rng.random((n, n)) < 0.7))) & ~np.eye(
        n, dtype=bool
    )
    tables = tables_of(rng.normal(size=(9, n)), forbidden=~allowed)
    found = neighbours.operators(
        tables.space(), tables.codebook.encode(dag)[:, None], ("add_delete", "reverse")
    )
    toggles, reversals = np.zeros((2, n, n), bool)
    for u, v in np.argwhere(allowed):
        changed = dag.copy()
        changed[u, v] ^= True
        toggles[u, v] = nx.is_directed_acyclic_graph(nx.DiGraph(changed))
        changed[v, u] = True
        reversals[u, v] = (
            dag[u, v] & allowed[v, u] & nx.is_directed_acyclic_graph(nx.DiGraph(changed))
        )
    assert 0 < reversals.sum() < (dag & allowed.T).sum()
    np.testing.assert_array_equal(
        found[:, 0], np.r_[tables.codebook.encode(toggles), tables.codebook.encode(reversals)]
    )


def test_the_test_tells_the_order_modular_posterior_from_the_true_one():
    exact = case("candidates")[1]
    biased = exact * FITS.sum(axis=1) / (exact @ FITS.sum(axis=1))
    drawn = np.random.default_rng(0).choice(len(DAGS), CHAINS, p=biased)
    assert brute.goodness_of_fit(drawn, exact) < 1e-9


def test_the_test_catches_a_wrong_hastings_ratio(monkeypatch):
    def unweighted(ranks, uniforms):
        proposed, log_ratio = partition._split_join(ranks, uniforms)
        return proposed, 0.8 * log_ratio

    monkeypatch.setitem(partition._PROPOSALS, "biased", unweighted)
    assert (
        fit_after(jaxdag.Partition, "biased", "candidates", sweeps=12, from_target=True)[0] < 1e-9
    )


def test_sums_that_need_a_parent_survive_cancellation():
    """Each extra parent costs about e^-40 here, so a difference of float32 sums would be 0."""
    x = linear(np.triu(np.ones((6, 6)), 4), 50, seed=0)
    tables = tables_of(x, prior=jaxdag.EdgePrior(1e-18))
    space, masks = tables.space(queries="shares"), np.arange(32, dtype=np.int32)
    within, needed = (grid.ravel() for grid in np.meshgrid(masks, masks[1:]))
    counted = (masks & ~within[:, None] == 0) & (masks & needed[:, None] > 0)
    for node, weights in enumerate(by_node(tables)):
        whole, share = jax.jit(type(space).share)(space, jnp.array([node]), within, needed)
        exact = special.logsumexp(np.where(counted, weights - weights.max(), -np.inf), axis=1)
        assert whole.dtype == np.float32
        assert np.isfinite(exact[np.asarray(share) < -30]).sum() > 100
        np.testing.assert_allclose(whole + share, exact, atol=1e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jaxdag.Partition(moves=["split"]), "Did you mean 'split_join'"),
        (lambda: jaxdag.Structure(proposal="quick"), "Unknown proposal"),
        (lambda: jaxdag.Order(moves=[]), "moves is empty"),
        (lambda: jaxdag.Structure(ladder="geometric"), "Unknown ladder"),
    ],
)
def test_bad_samplers_are_refused(make, message):
    with pytest.raises(jaxdag.InputError, match=message):
        make()

"""The posterior given the observed cells, against sums over all DAGs and all gaps."""

import itertools

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import special

import jaxdag
from jaxdag._api.completion import Completion
from jaxdag._api.problem import prepare
from jaxdag._graphs.draws import Draws
from jaxdag._inference.gaps import toggles
from jaxdag._inference.gaps.augmentation import Augmentation
from jaxdag._inference.gaps.chains import GapChains
from jaxdag._inference.gaps.donors import Donors
from jaxdag._inference.gaps.flips import Flips
from jaxdag._inference.gaps.reversals import reversals
from jaxdag._inference.gaps.weights import CompletedWeights
from jaxdag._model.gaps.scores import CompletedTables
from tests import brute
from tests.helpers import SMALL, clinic, fair_bge, gaussian, linear
from tests.inference.test_checkpoints import assert_same, every_state


def edges_of(family_scores, n, allowed=True):
    """From each family's log score for every filling of the gaps, under the uniform prior."""
    dags = brute.all_dags(n)
    totals = [sum(family_scores(v, np.flatnonzero(dag[:, v])) for v in range(n)) for dag in dags]
    weights = np.where(allowed, special.logsumexp(totals, axis=1), -np.inf)
    return np.tensordot(special.softmax(weights), dags, 1)


def filled(x, grids):
    rows, nodes = np.nonzero(np.isnan(x))
    fills = np.array(list(itertools.product(*(grids[v] for v in nodes))))
    tables = np.tile(x, (len(fills), 1, 1))
    tables[:, rows, nodes] = fills
    return tables


def bdeu_of(tables, levels, was_set):
    def score(node, parents):
        family, shape = [*parents, node], [levels[u] for u in [*parents, node]]
        cells = np.ravel_multi_index(
            tables[:, ~was_set[:, node]][..., family].astype(int).T, shape
        ).T
        counts = (cells[..., None] == np.arange(np.prod(shape))).sum(axis=1)
        both = counts, counts.reshape(len(tables), -1, levels[node]).sum(axis=2)
        terms = [
            special.gammaln(x + 1 / x.shape[1]) - special.gammaln(1 / x.shape[1]) for x in both
        ]
        return terms[0].sum(axis=1) - terms[1].sum(axis=1)

    return score


def tiny_table():
    rng = np.random.default_rng(3)
    a = rng.integers(2, size=14)
    b = np.where(rng.random(14) < 0.8, a, 1 - a)
    x = np.column_stack([a, b, np.where(rng.random(14) < 0.7, a + b, rng.integers(3, size=14))])
    return np.where(np.isin(np.arange(42).reshape(14, 3), [0, 4, 5, 7, 11, 12, 16]), np.nan, x)


def test_a_categorical_posterior_is_that_of_all_dags_and_gaps():
    x, levels = tiny_table(), [2, 2, 3]
    weights, was_set = np.where(np.arange(14) % 4 == 0, 2, 1), np.zeros((14, 3), bool)
    was_set[10:, 1] = True
    tables = filled(x.repeat(weights, axis=0), list(map(range, levels)))
    was_set_in_each, allowed = was_set.repeat(weights, axis=0), ~brute.all_dags(3)[:, 2, 0]
    expected = edges_of(bdeu_of(tables, levels, was_set_in_each), 3, allowed)
    settings = {"weights": weights, "interventions": was_set, "forbidden": [("x2", "x0")]}
    post = jaxdag.fit(x, score="bdeu", prior="uniform", tolerance=0.008, **settings)
    assert (post.diagnostics.converged, post.diagnostics.method) == (True, "augmentation")
    np.testing.assert_allclose(post.edge_probabilities(), expected, atol=0.025)
    one = post.impute(x, interventions=was_set, count=1)[0]
    once = jaxdag.fit(one, score="bdeu", prior="uniform", **settings).edge_probabilities()
    assert abs(once - expected).max() > 0.05


@pytest.mark.parametrize("confined", [False, True])
def test_a_gaussian_posterior_is_that_of_all_dags_and_the_integral_over_the_gaps(
    confined, monkeypatch
):
    """Chains that only trade with their donors must still correct for the donors' table."""
    settings = {"prior": "uniform", "tolerance": 0.006, "max_seconds": 120}
    if confined:
        settings |= {"method": SMALL, "tolerance": 0.008}
        monkeypatch.setattr(Completion, "has_few_gaps", True)
    pools, pick = [], Donors.pick
    monkeypatch.setattr(Donors, "pick", lambda self, *a: pools.append(self) or pick(self, *a))
    x = linear(np.array([[0, 1, 0], [0, 0, 0.8], [0, 0, 0]]), 8, seed=2)
    x[0, :2] = x[1, 2] = np.nan
    tables = filled(x, [np.linspace(-8, 8, 41)] * 3)
    means = tables.mean(axis=1, keepdims=True)
    scale = np.eye(3) / 2 + (tables - means).mT @ (tables - means) + 8 / 9 * means.mT @ means

    def of_set(nodes):
        k, logdet = len(nodes), np.linalg.slogdet(scale[:, nodes][..., nodes])[1]
        gammas = special.gammaln(np.add.outer([11, 3], range(k)) / 2).sum(axis=1)
        return gammas[0] - gammas[1] - (2 + k) * k * np.log(2) / 2 - (10 + k) * logdet / 2

    expected = edges_of(lambda v, parents: of_set([*parents, v]) - of_set(parents), 3)
    post = jaxdag.fit(x, score=jaxdag.BGe(standardize=False), **settings)
    np.testing.assert_allclose(post.edge_probabilities(), expected, atol=0.02)
    assert abs(pools[0].shares - expected).max() > 0.03


def test_gaps_in_the_last_variable_leave_its_posterior_and_effects_as_in_its_observed_rows():
    x = linear(np.array([[0, 0.8, 0.6], [0, 0, 0.2], [0, 0, 0]]), 200, seed=0)
    kept, settings = x[:, 0] < -0.3, {"score": jaxdag.BGe(standardize=False)}
    gapped, tiers = (
        np.where(kept[:, None] | (np.arange(3) < 2), x, np.nan),
        [["x0"], ["x1"], ["x2"]],
    )
    post, known = (
        jaxdag.fit(t, tiers=tiers, tolerance=0.02, **settings) for t in (gapped, x[kept])
    )
    np.testing.assert_allclose(post.edge_probabilities(), known.edge_probabilities(), atol=0.05)
    once = jaxdag.fit(post.impute(gapped, count=1)[0], tiers=tiers, **settings)
    found, expected, too_sure = (
        p.effects(["x0", "x1"], "x2", joint=True).draws() for p in (post, known, once)
    )
    spread = expected.std(axis=0)
    assert (abs(found.mean(axis=0) - expected.mean(axis=0)) < 0.25 * spread).all()
    np.testing.assert_allclose(found.std(axis=0), spread, rtol=0.15)
    assert (too_sure.std(axis=0) < 0.8 * spread).all()


@pytest.mark.parametrize("child", ["treated", "grade", "ward"])
def test_so_do_those_of_a_logistic_child(child):
    table = clinic(240, seed=4).astype({"treated": object})
    noise = np.random.default_rng(0).normal(size=240)
    data = table[["age", child]].assign(weak=pd.factorize(table[child], sort=True)[0] + 3 * noise)
    kept, tiers = np.arange(240) % 3 > 0, [["age"], ["weak"], [child]]
    gapped = data.assign(**{child: data[child].where(kept)})
    post, known = (jaxdag.fit(t, tiers=tiers, tolerance=0.02) for t in (gapped, data[kept]))
    np.testing.assert_allclose(*(p.edge_probabilities()[:, 1] for p in (post, known)), atol=0.06)
    found, expected = (p.do({"age": 1, "weak": 0}, child, count=300).draws() for p in (post, known))
    np.testing.assert_allclose(found.mean(axis=0), expected.mean(axis=0), atol=0.02)
    np.testing.assert_allclose(found.std(axis=0), expected.std(axis=0), rtol=0.25)


def target_of(x, count):
    problem = prepare(x, "bge", "fair", None)
    tables = CompletedTables(problem.score._family_models(problem.data), count=count)
    return CompletedWeights(problem.scorer.model, tables)


@pytest.mark.parametrize("move", ["explore", "reverse", "trade", "trade sets", "take"])
def test_each_move_keeps_the_posterior_even_with_donors_from_another_table(move):
    x, other, rng = gaussian(4, 12, seed=0), gaussian(4, 12, seed=5), np.random.default_rng(0)
    dags, (shares, theirs) = (
        brute.all_dags(4),
        (brute.posterior(4, fair_bge(t)) for t in (x, other)),
    )
    own = target_of(x, 4000)
    chains = GapChains(own.model, own.tables)
    start = dags[rng.choice(len(dags), 4000, p=shares)].mT
    chains.restore(chains.record() | {"into": start})
    for _ in range(12):
        if move == "explore":
            chains.explore(rng)
        elif move == "reverse":
            chains._attempt(reversals(chains.into, np.triu(np.ones((4, 4)), 1), rng), rng)
        else:
            donors = dags[rng.choice(len(dags), 4000, p=theirs)].mT
            traded = None if move == "trade sets" else np.ones((4, 4), bool)
            chains.trade(donors, None if move == "take" else target_of(other, 1), traded, rng)
    assert (chains.into != start).any(axis=(1, 2)).mean() > 0.5
    fit = brute.goodness_of_fit(brute.dag_indices(chains.into.mT), shares)
    assert fit < 1e-6 if move == "take" else fit > 1e-3


def test_lopsided_proposals_to_add_and_remove_keep_the_posterior(monkeypatch):
    monkeypatch.setattr(toggles, "_REMOVAL", 3.0)
    monkeypatch.setattr(toggles.Toggles, "learn", lambda *_: None)
    x, dags, rng = gaussian(4, 12, seed=0), brute.all_dags(4), np.random.default_rng(0)
    shares, own = brute.posterior(4, fair_bge(x)), target_of(x, 4000)
    chains = GapChains(own.model, own.tables)
    chains.restore(chains.record() | {"into": dags[rng.choice(len(dags), 4000, p=shares)].mT})
    for _ in range(12):
        chains.explore(rng)
    assert brute.goodness_of_fit(brute.dag_indices(chains.into.mT), shares) > 1e-3


@pytest.mark.parametrize("new_parents", [[1, 3], [3], [0, 1, 3]])
def test_a_reversal_that_deals_parents_is_proposed_as_often_as_its_reverse(new_parents):
    first, second = np.zeros((2, 4, 4), bool)
    first[2, 0] = first[3, [0, 1, 2]] = second[2, new_parents] = second[3, [0, 1]] = True
    shares, rng, counts = (first | second) / 2, np.random.default_rng(0), []
    for start, end in (first, second), (second, first):
        into = np.tile(start, (200_000, 1, 1))
        counts.append((reversals(into, shares, rng).applied(into) == end).all(axis=(1, 2)).sum())
    assert min(counts) > 500
    assert abs(counts[0] - counts[1]) < 4 * np.sqrt(sum(counts))


def test_blocks_are_refused_only_for_a_cycle():
    rng, n = np.random.default_rng(0), 7
    graphs = np.tril(rng.random((2, 50, n, n)) < 0.25, -1)
    changes = (rng.random((50, n, n)) < 0.12) & ~np.eye(n, dtype=bool)
    flips = Flips.of(n, *np.nonzero(changes), rng.random(changes.sum()) < 0.3)
    kept = flips.acyclic(graphs, rng)
    assert 0.3 < kept.mean() < 0.9

    def acyclic(some, chain):
        return all(nx.is_directed_acyclic_graph(nx.DiGraph(some.applied(x)[chain])) for x in graphs)

    for chain in range(50):
        assert acyclic(flips.at(kept), chain)
        if not kept[flips.chains == chain].all():
            unions = [x[chain] | changes[chain] for x in graphs]
            assert not all(nx.is_directed_acyclic_graph(nx.DiGraph(x)) for x in unions)
    assert not set(flips.blocks[kept]) & set(flips.blocks[~kept])


def test_edges_that_the_donors_all_but_agree_on_are_not_traded():
    dags = np.zeros((100, 3, 3), bool)
    dags[:, 0, 1], dags[:50, 0, 2], dags[:3, 1, 2] = True, True, True
    assert np.argwhere(Donors(Draws.of(dags), 4).traded).tolist() == [[2, 0]]


GAPPED = np.where(np.random.default_rng(0).random((60, 4)) < 0.15, np.nan, gaussian(4, 60, seed=0))


@pytest.mark.parametrize("method", ["auto", "levels"])
def test_a_run_goes_on_from_any_state_to_the_same_draws(tmp_path, method):
    settings = {"data": GAPPED, "method": method, "tolerance": 0.03}
    whole, copies = every_state(tmp_path / "run", **settings)
    assert_same(whole, jaxdag.fit(**settings))
    for copy in copies[1], copies[-12], copies[-1]:
        assert_same(whole, jaxdag.fit(checkpoint=copy, **settings))
    longer = jaxdag.fit(checkpoint=copies[-1], **settings | {"tolerance": 0.007})
    assert longer.diagnostics.sweeps > whole.diagnostics.sweeps
    assert (jaxdag.fit(key=1, **settings).edge_probabilities() != whole.edge_probabilities()).any()


def test_a_checkpoint_that_dropped_rows_goes_on_without_them(tmp_path):
    settings = {"method": "levels", "tolerance": 0.03, "checkpoint": tmp_path / "run"}
    with pytest.warns(jaxdag.DataWarning, match="rows are left out"):
        first, second = (jaxdag.fit(GAPPED, incomplete=x, **settings) for x in ("drop", "auto"))
    assert_same(first, second)


def test_a_checkpoint_opens_if_the_only_gaps_were_in_a_column_that_was_left_out(tmp_path):
    data = np.column_stack([gaussian(4, 60, seed=0), np.r_[0.5, 1.5, [np.nan] * 58]])
    settings = {"method": "levels", "tolerance": 0.03, "checkpoint": tmp_path / "run"}
    with pytest.warns(jaxdag.DataWarning, match="only 2 of the 60"):
        assert_same(jaxdag.fit(data, **settings), jaxdag.fit(data, **settings))


def test_a_run_that_is_cut_short_says_so():
    with pytest.warns(jaxdag.ConvergenceWarning):
        post = jaxdag.fit(GAPPED, max_seconds=1e-3)
    assert not post.diagnostics.converged
    assert "NOT CONVERGED" in post.summary()


def test_chains_that_disagree_are_not_converged(monkeypatch):
    def stuck(chains, rng):
        chains.into[::16, 3, :3] = False

    monkeypatch.setattr(GapChains, "explore", stuck)
    monkeypatch.setattr(GapChains, "replace_poor", lambda *_: False)
    monkeypatch.setattr(Augmentation, "_grow_if_limited", lambda *_: None)
    with pytest.warns(jaxdag.ConvergenceWarning):
        table = jaxdag.study([(GAPPED, None)], tolerance=0.1, max_sweeps=40)
    assert table["max_rhat"].item() > 1.05


def test_gaps_in_the_past_of_a_series_make_no_false_edges():
    rng, x = np.random.default_rng(0), np.zeros((800, 3))
    for time, (first, second, third) in enumerate(rng.normal(size=(799, 3))):
        a = 0.6 * x[time, 0] + first
        x[time + 1] = a, a + second, 1.5 * x[time, 0] + third
    series = jaxdag.lagged(
        pd.DataFrame(x, columns=list("abc")).mask(rng.random(x.shape) < [0.3, 0, 0])
    )
    post = jaxdag.fit(series, tolerance=0.04)
    likely = post.edges().query("probability > 0.5")
    assert set(likely["parent"] + likely["child"]) == {"a[t-1]a", "ab", "a[t-1]c"}
    assert not post.edge_probabilities()[:, :3].any()
    assert post.effects("a[t-1]", "c").draws().mean() == pytest.approx(1.5, abs=0.1)


def test_a_mode_that_imputations_under_a_sparser_dag_would_hide_is_found():
    """A particle filter gives it 15 nats more than any DAG in which x0 has under three parents."""
    rng, dag = np.random.default_rng(1), jaxdag.random_dag(7, degree=3, key=1)
    data = jaxdag.simulate_categorical(dag, 400, key=1, levels=rng.integers(2, 4, 7)).data
    gapped = data.mask(rng.random(data.shape) < 0.15)
    best = jaxdag.find_map(gapped, max_parents=4)
    assert np.asarray(best.adjacency).sum(axis=0).max() >= 3

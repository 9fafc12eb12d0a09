import dataclasses
import functools

import jax
import numpy as np
import pytest

import jaxdag
from jaxdag import pure
from jaxdag._graphs.dag import parent_lists
from jaxdag._inference.engine import widening_review
from jaxdag._inference.engine.modes import ModeSearch
from jaxdag._inference.engine.review import Reviewer
from jaxdag._inference.search.restarts import HostSearch
from jaxdag._spaces import outside
from jaxdag._spaces.candidates import Demand, Selector, default_entries
from jaxdag._spaces.codebook import Codebook
from tests import brute
from tests.helpers import SMALL, fair_bge, gaussian, linear, scorer_of, small_tables

DAGS = brute.all_dags(5)


def restricted(x, inside):
    """The posterior within the candidates, and each other edge's probability if it were let in."""
    exact, strays = brute.posterior(5, fair_bge(x)), (DAGS & ~inside).sum(axis=(1, 2))
    within = exact * (strays == 0)
    odds = np.tensordot(exact * (strays == 1), DAGS & ~inside, 1) / within.sum()
    return within / within.sum(), odds / (1 + odds)


def estimate(x, inside, dags):
    codebook = Codebook.plain(parent_lists(inside, 4))
    return outside.estimate_outside(scorer_of(x), codebook, codebook.encode(dags))[0]


def selector_of(x, entries=None, **settings):
    scorer = scorer_of(x, **settings)
    return Selector(
        scorer, entries or default_entries(scorer.n, scorer.cost), 0.01, scorer.required
    )


def first_selection(selector):
    search = ModeSearch(selector.scorer, HostSearch.of(selector.scorer), 4, selector.tolerance)
    reviewer = Reviewer(jaxdag.Levels(groups=4), selector, search)
    return reviewer.first_plan(np.random.default_rng(0).random((2, 999))).selection


def revised(selector, selection, wanted, exploring):
    """After draws of the empty DAG, beside which some edges outside are `wanted`."""
    demand = Demand(wanted, 0 * wanted, absent=1 + 0 * wanted, firm=wanted < 0)
    selection, gain = selector.revise(selection, demand, exploring)
    return selection, gain >= 0.015


def test_the_expected_weight_of_splitting_a_bundle_is_exact(monkeypatch):
    """Given the other families, a member is absent from the sets that delete or replace it."""
    x, inside = gaussian(5, 10, seed=0), np.triu(np.ones((5, 5), bool), 1)
    bundled = inside & (np.arange(5)[:, None] < 2) & (np.arange(5) == 4)
    codebook, family = Codebook.of(inside, bundled, 2, 4), functools.partial(fair_bge(x), 4)
    found = outside.estimate_outside(scorer_of(x), codebook, codebook.encode(bundled[None]))[0]
    odds = sum(np.exp(family(s) - family([0, 1])) for s in ([1], [1, 2], [1, 3]))
    turned = np.exp(family([1]) - family([0, 1]) + fair_bge(x)(0, [4]) - fair_bge(x)(0, []))
    assert found.absent[0, 4] == pytest.approx(1 / (1 + 1 / max(odds, turned)))
    assert found.steady[0, 4] == 0
    alone = outside.estimate_outside(scorer_of(x), codebook, np.zeros((1, 5), np.int32))[0]
    share = np.exp(family([0])) / sum(np.exp(family(s)) for s in ([], [2], [3]))
    assert alone.mean[0, 4] == pytest.approx(share / (1 + share))


@pytest.mark.parametrize("seed", range(3))
def test_the_expected_weight_outside_is_exact(seed, monkeypatch):
    inside = (np.random.default_rng(seed).random((5, 5)) < 0.65) & ~np.eye(5, dtype=bool)
    x = gaussian(5, 10, seed, density=0.4)
    within, expected = restricted(x, inside)
    monkeypatch.setattr(
        outside, "_averages", lambda terms: [np.tensordot(within[within > 0], terms, 1)] * 2
    )
    np.testing.assert_allclose(estimate(x, inside, DAGS[within > 0]).mean, expected, atol=1e-9)


def test_a_few_draws_find_the_reverse_of_a_certain_edge():
    weights, inside = np.zeros((5, 5)), ~np.eye(5, dtype=bool)
    weights[0, 1], inside[1, 0] = 2, False
    x = linear(weights, 150, seed=0)
    within, expected = restricted(x, inside)
    drawn = np.random.default_rng(0).choice(len(DAGS), 256, p=within)
    assert expected[1, 0] > 0.4
    assert estimate(x, inside, DAGS[drawn]).steady[1, 0] == pytest.approx(expected[1, 0], abs=0.05)


def test_selection_finds_a_parent_that_shows_only_beside_another():
    x = np.random.default_rng(0).normal(size=(300, 40))
    x[:, 20] += x[:, 30]
    x[:, 0] = x[:, 20] - x[:, 30] + 0.3 * x[:, 0]
    x[:, 1:15] += 0.3 * x[:, [20]]
    selector = selector_of(x, forbidden=[("x1", "x0")], required=[("x39", "x0")])
    chosen = first_selection(selector)
    assert not selector.complete
    assert chosen.inside[[20, 30, 39, 1, 0], 0].tolist() == [True, True, True, False, False]


def paired_parents(seed):
    x = np.random.default_rng(seed).normal(size=(500, 41))
    x[:, [20, 21]] = x[:, [40]] + 0.07 * x[:, [20, 21]]
    x[:, 39] = 0.3 * x[:, 39] + 10 * (x[:, 21] - x[:, 20])
    return x[:, :40]


@pytest.mark.parametrize("seed", range(5))
def test_selection_finds_two_parents_that_help_only_together(seed):
    chosen = first_selection(
        selector_of(paired_parents(seed), tiers=[[f"x{v}" for v in range(39)], ["x39"]])
    )
    assert chosen.inside[[20, 21], 39].all()


@pytest.mark.parametrize("count", [3, pytest.param(10, marks=pytest.mark.slow)])
def test_fit_study_and_pure_agree_on_those_parents(monkeypatch, count):
    small_tables(monkeypatch, 8, 2**15)
    tables, forbidden = (
        list(map(paired_parents, range(count))),
        np.tile(np.arange(40) < 39, (40, 1)),
    )
    settings = {"method": SMALL, "tolerance": 0.05, "forbidden": forbidden}

    def pair(post, _=None):
        return {"pair": post.edge_probabilities()[20:22, 39].min()}

    @jax.jit
    def traced(x):
        model = pure.model(x, forbidden=forbidden)
        return pure.fit(jax.random.key(0), model, sampler=SMALL, tolerance=0.05)

    assert [pair(jaxdag.fit(x, **settings))["pair"] for x in tables] == [1] * count
    assert (jaxdag.study([(x, None) for x in tables], metrics=pair, **settings)["pair"] == 1).all()
    for samples in map(traced, tables):
        assert (samples.converged, samples.edge_probabilities[20:22, 39].min()) == (True, 1)


def star(n, leaves):
    """A hub whose neighbours are each its parent in one of the equivalent DAGs."""
    weights = np.zeros((n, n))
    weights[n - 1, :leaves] = 1
    return linear(weights, 2000, seed=0)


def test_refinement_gives_a_hub_all_its_neighbours_beyond_a_machine_word():
    posterior = jaxdag.fit(star(70, leaves=12), max_parents=1)
    edges = np.asarray(posterior.edge_probabilities())
    # Each of the 13 variables is the root of the star equally often.
    np.testing.assert_allclose(edges[:12, 69], 1 / 13, atol=0.03)
    np.testing.assert_allclose(edges[69, :12], 12 / 13, atol=0.03)
    assert 0 < posterior.diagnostics.outside.max() < 0.03


def test_candidates_that_cannot_hold_what_matters_are_reported(monkeypatch):
    small_tables(monkeypatch, 8, 24 * 2**8)
    monkeypatch.setattr(widening_review, "would_mend", lambda *_: False)
    with pytest.warns(jaxdag.CandidateWarning, match="-> x23 is not among the candidate parents"):
        diagnostics = jaxdag.fit(star(24, leaves=12), max_parents=1).diagnostics
    assert not diagnostics.converged
    assert diagnostics.outside_weight[23] == pytest.approx(4 / 13, abs=0.1)


def test_fit_adds_blocks_for_them_by_itself(monkeypatch):
    small_tables(monkeypatch, 8, 24 * 2**8)
    posterior = jaxdag.fit(star(24, leaves=12), max_parents=1, tolerance=0.02)
    np.testing.assert_allclose(posterior.edge_probabilities()[:12, 23], 1 / 13, atol=0.05)


def test_the_budget_grows_for_edges_that_matter():
    selector = selector_of(np.random.default_rng(0).normal(size=(50, 24)), 24 * 2**8)
    wanted = np.zeros((24, 24))
    wanted[1:15, 0] = 0.1
    for most, held in (0, range(8, 14)), (2**20, [14]):
        roomy = dataclasses.replace(selector, most_entries=most)
        assert (
            revised(roomy, first_selection(roomy), wanted, False)[0].inside[1:15, 0].sum() in held
        )


@pytest.mark.parametrize("exploring", [True, False])
def test_an_edge_that_matters_now_displaces_an_old_favourite(exploring):
    selector = selector_of(np.random.default_rng(0).normal(size=(50, 24)), 24 * 2**8)
    selection = first_selection(selector)
    strangers, old, new = np.flatnonzero(~selection.inside[1:, 0]) + 1, *np.zeros((2, 24, 24))
    old[strangers[:8], 0], new[strangers[8], 0] = 0.9, 0.05
    selection, changed = revised(selector, selection, old, exploring=True)
    assert changed
    selection, changed = revised(selector, selection, new, exploring)
    assert changed
    assert selection.inside[strangers[8], 0]
    assert selection.inside[strangers[:8], 0].sum() == 7


def test_mending_keeps_the_room_that_earlier_rounds_won():
    selector = selector_of(np.random.default_rng(0).normal(size=(50, 24)), 24 * 2**8 + 2**12)
    selector = dataclasses.replace(selector, most_entries=2**22)
    old, new = np.zeros((2, 24, 24))
    old[1:13, 0], new[6:, 1:6] = 0.9, 0.05
    selection, first = revised(selector, first_selection(selector), old, exploring=True)
    selection, second = revised(selector, selection, new, exploring=False)
    assert (first, second, selection.inside[1:13, 0].all()) == (True, True, True)

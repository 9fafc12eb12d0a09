"""Tables on which candidates that only confirm themselves would give a confident, wrong answer."""

import dataclasses
import itertools

import numpy as np
import pytest

import jaxdag
from benchmarks import trust
from jaxdag._inference.engine import host, review, widening, widening_review
from jaxdag._inference.engine.host import HostDriver
from jaxdag._inference.engine.modes import Modes, ModeSearch, Rivals
from jaxdag._inference.search.restarts import HostSearch
from jaxdag._spaces import candidates
from jaxdag._spaces.wide_tables import WideTables
from tests.helpers import fair_bge, gaussian, linear, scorer_of, small_tables

DENSE = gaussian(14, 500, seed=1, density=0.55)


def crowded():
    """The last variable has four sure parents, which makes each further one cheap."""
    x = np.random.default_rng(0).normal(size=(40, 14))
    x[:, 13] = x[:, :4].sum(axis=1) + 0.2 * x[:, 13]
    return x


@pytest.fixture
def poor_start(monkeypatch):
    """The first searches see a table in which some columns are shuffled, so they all go wrong."""
    monkeypatch.setattr(candidates, "LEAST_CANDIDATES", 5)
    monkeypatch.setattr(candidates.Selector, "complete", np.False_)
    first_plan, shuffled = review.Reviewer.first_plan, DENSE.copy()
    shuffled[:, ::2] = np.random.default_rng(0).permuted(shuffled[:, ::2], axis=0)

    def misled(self, uniforms, start):
        search = dataclasses.replace(self.search, search=HostSearch.of(scorer_of(shuffled)))
        plan = first_plan(dataclasses.replace(self, search=search), uniforms)
        # The best mode counts as confirmed, so only the searches from the draws can find it.
        modes = plan.modes.unknown(self.selector.pinned)._replace(runner_up=np.inf)
        return plan._replace(modes=modes)

    monkeypatch.setattr(review.Reviewer, "first_plan", misled)


@pytest.mark.usefixtures("poor_start")
def test_a_review_finds_the_mode_that_the_start_missed():
    post, exact = jaxdag.fit(DENSE, method="levels"), jaxdag.fit(DENSE)
    np.testing.assert_allclose(post.edge_probabilities(), exact.edge_probabilities(), atol=0.04)
    assert post.diagnostics.best_known_score == pytest.approx(exact.best_dag().log_score)
    assert post.diagnostics.best_drawn_score == post.best_dag().log_score


@pytest.mark.usefixtures("poor_start")
@pytest.mark.filterwarnings("ignore::jaxdag.CandidateWarning", "ignore:The independent|Time ran")
def test_with_no_time_to_take_it_in_the_run_says_so(monkeypatch):
    monkeypatch.setattr(HostDriver, "may_refine", lambda *_: np.False_)
    monkeypatch.setattr(HostDriver, "ran_out_of_time", lambda *_: False)
    with pytest.warns(jaxdag.ConvergenceWarning, match="A search found likely DAGs"):
        diagnostics = jaxdag.fit(DENSE, method="levels", tolerance=0.05, max_seconds=15).diagnostics
    assert (diagnostics.converged, diagnostics.unexplored) == (False, True)
    assert diagnostics.best_known_score > diagnostics.best_drawn_score + 100
    assert f"{diagnostics.best_known_score:.1f} known" in repr(diagnostics)


@pytest.mark.filterwarnings("ignore::jaxdag.CandidateWarning", "ignore::jaxdag.ConvergenceWarning")
def test_after_unfinished_searches_a_late_run_keeps_to_small_tables_and_searches_no_more(
    monkeypatch,
):
    monkeypatch.setattr(host, "_LEAST_SEARCH_SECONDS", 0)
    monkeypatch.setattr(ModeSearch, "onward", lambda *_: pytest.fail("It searched again."))
    built, build = [], host.build_tables
    monkeypatch.setattr(host, "build_tables", lambda *a, **k: built.append(a[1]) or build(*a, **k))
    x, required = gaussian(24, 500, seed=0), [(f"x{u}", "x23") for u in range(12)]
    post = jaxdag.fit(x, max_seconds=1e-3, required=required)
    assert (post.diagnostics.converged, post.diagnostics.unexplored) == (False, True)
    assert (np.asarray(post.edge_probabilities())[:12, 23] == 1).all()
    assert [(2**codebook.widths).sum() <= 24 * 2**10 for codebook in built] == [True]


@pytest.mark.parametrize(("poor", "restarts"), [(0, 8), (11, 16), (100, 32)])
def test_searches_start_afresh_until_two_reach_the_best_mode(poor, restarts):
    """After the first, so many of the independent searches are made to end 100 lower."""
    scorer, count = scorer_of(DENSE), itertools.count()
    host_search = HostSearch.of(scorer)

    def search(origins, novel, descents):
        found = host_search(origins, novel, 1)
        fresh = origins.edges.sum(axis=(1, 2)).min() == 0
        losses = [100 * (fresh and 0 < next(count) <= poor) for _ in found.log_score]
        return found._replace(log_score=np.zeros(len(losses)) - losses)

    searches = ModeSearch(scorer, search, 16, 0.01)
    uniforms = np.random.default_rng(0).random((8, 999))
    modes = Modes.unknown(scorer.required).given(searches.first(uniforms), True)
    dags = np.stack([modes.dag] * 16)
    modes, _ = searches.onward(modes, dags, 1.0 * modes.dag, uniforms, True, lambda: np.True_)
    assert (modes.restarts, modes.confirmed) == (restarts, poor < 100)


@pytest.mark.parametrize("anneals", [True, False])
@pytest.mark.filterwarnings("ignore:A search found likely DAGs")
def test_a_mode_that_only_chains_reach_must_be_reached_by_other_chains(monkeypatch, anneals):
    """Searches from random starts report 100 less than they find, as if the graph were large."""
    small_tables(monkeypatch, 5, 14 * 2**12 + 2**15)
    search, anneal, calls = HostSearch.__call__, HostDriver._anneal, []

    def handicapped(self, origins, novel, descents):
        found, fresh = search(self, origins, novel, descents), not origins.edges[1].any()
        return found._replace(
            log_score=found.log_score - 100 * fresh, passed=found.passed - 100 * fresh
        )

    def counted(self, *arguments):
        calls.append(anneal(self, *arguments))
        return calls[-1] & anneals

    monkeypatch.setattr(HostSearch, "__call__", handicapped)
    monkeypatch.setattr(HostDriver, "_anneal", counted)
    monkeypatch.setattr("jaxdag._inference.engine.modes._MOST_RESTARTS", 16)
    diagnostics = jaxdag.fit(DENSE, method="levels", tolerance=0.05).diagnostics
    assert diagnostics.converged == anneals
    assert len(calls) == 1 if anneals else len(calls) > 1


def test_a_mode_that_one_search_alone_has_reached_is_not_trusted(monkeypatch):
    small_tables(monkeypatch, 5, 14 * 2**12 + 2**15)
    monkeypatch.setattr(Modes, "confirmed", np.False_)
    monkeypatch.setattr("jaxdag._inference.engine.modes._MOST_RESTARTS", 0)
    with pytest.warns(jaxdag.ConvergenceWarning, match="could not rule them out"):
        assert not jaxdag.fit(DENSE, method="levels", tolerance=0.05).diagnostics.converged


@pytest.mark.filterwarnings("ignore::jaxdag.ConvergenceWarning", "ignore::jaxdag.CandidateWarning")
def test_blocks_are_not_trusted_to_hold_a_likely_edge(monkeypatch):
    """With so little room, chains in a wider space would all miss a mode of the exact posterior."""
    small_tables(monkeypatch, 5, 2**12)
    assert not jaxdag.fit(DENSE, method="levels", tolerance=0.03).diagnostics.converged


def test_a_rival_to_a_space_with_blocks_gets_candidates_and_chains(monkeypatch):
    """The first searches from the draws with blocks are made to report the reversed best DAG."""
    small_tables(monkeypatch, 5, 14 * 2**6)
    onward, begin, rounds, planted = ModeSearch.onward, HostDriver.begin, [], []

    def record(self, number, tables, outset):
        starts = tables.codebook.dags(tables.start_from(outset.dags))
        rounds.append((isinstance(tables, WideTables), starts))
        return begin(self, number, tables, outset)

    def plant(self, *arguments):
        modes, rivals = onward(self, *arguments)
        if rounds[-1][0] and not planted:
            planted.append((len(rounds), modes.dag.T))
            rivals = Rivals(np.stack([modes.dag.T] * 4), np.arange(4) == 0)
        return modes, rivals

    monkeypatch.setattr(HostDriver, "begin", record)
    monkeypatch.setattr(ModeSearch, "onward", plant)
    jaxdag.fit(crowded(), method="levels")
    ((following, rival),) = planted
    has_blocks, starts = rounds[following]
    assert not has_blocks
    assert (starts == rival).all(axis=(1, 2)).sum() == 1


def test_a_total_of_thirty_items_has_them_all_as_parents():
    weights = np.zeros((31, 31))
    weights[:30, 30] = 3
    post = jaxdag.fit(linear(weights, 1000, seed=0), tolerance=0.02)
    assert post.edge_probabilities()[:30, 30].min() == 1
    assert post.effects("x3", "x30", count=50).mean() == pytest.approx(3, abs=0.3)


def test_sampled_anchors_stand_for_all_sets_without_bias():
    rng, odds = np.random.default_rng(0), np.linspace(0.02, 0.3, 40)
    sets, boosts = widening._sampled_sets(odds > 0, 0.7 * odds / (1 + odds), 2**14, rng)
    weights = np.append(odds, 1)[sets].prod(axis=1) * np.exp(boosts)
    assert 1 + weights.sum() == pytest.approx((1 + odds).prod(), rel=0.04)
    shares = np.array([weights[(sets == u).any(axis=1)].sum() for u in range(40)])
    np.testing.assert_allclose(shares / (1 + weights.sum()), odds / (1 + odds), atol=0.025)
    assert np.append(odds, 1)[sets].prod(axis=1).sum() < 0.5 * weights.sum()


def test_a_node_with_more_plausible_parents_than_its_table_matches_exact_inference(monkeypatch):
    small_tables(monkeypatch, 5, 14 * 2**6)
    x = crowded()
    post, exact = (jaxdag.fit(x, method=method) for method in ("levels", "exact"))
    assert (exact.edge_probabilities()[:, 13] > 0.05).sum() > 10
    np.testing.assert_allclose(post.edge_probabilities(), exact.edge_probabilities(), atol=0.04)
    assert post.log_scores(1)[0] == pytest.approx(brute_score(x, np.asarray(post.dags(1)[0])))


def test_a_sample_of_anchors_that_proves_too_small_is_enlarged(monkeypatch):
    small_tables(monkeypatch, 5, 14 * 2**6)
    monkeypatch.setattr(widening_review, "MOST_SETS", 0)
    monkeypatch.setattr(widening, "_MOST_BLOCKS", 32)
    monkeypatch.setattr(widening, "_FEWEST_BLOCKS", 32)
    monkeypatch.setattr(widening, "_GROWTH", 256)
    sampled_sets, counts = widening._sampled_sets, []

    def record(others, shares, count, rng):
        counts.append(count)
        return sampled_sets(others, shares, count, rng)

    monkeypatch.setattr(widening, "_sampled_sets", record)
    post, exact = (jaxdag.fit(crowded(), method=method) for method in ("levels", "exact"))
    assert (counts[0], counts[-1]) == (32, 32 * 256)
    np.testing.assert_allclose(post.edge_probabilities(), exact.edge_probabilities(), atol=0.04)


def test_with_no_room_for_blocks_the_warning_names_a_tolerance_that_can_be_met(monkeypatch):
    small_tables(monkeypatch, 5, 14 * 2**6)
    monkeypatch.setattr(widening, "_MOST_BLOCKS", 32)
    with pytest.warns(jaxdag.CandidateWarning) as caught:
        assert jaxdag.fit(crowded(), method="levels").diagnostics.max_mcse <= 0.01
    tolerance = float(str(caught[0].message).rpartition("such as ")[2].rstrip("."))
    assert jaxdag.fit(crowded(), method="levels", tolerance=tolerance).diagnostics.converged


def brute_score(x, dag):
    return sum(fair_bge(x)(v, np.flatnonzero(column)) for v, column in enumerate(dag.T))


@pytest.mark.slow
def test_a_wide_mode_several_reinsertions_away_gets_its_weight():
    """Its best DAG is over 4 nats below the best. With short searches this key gave it nothing."""
    post = jaxdag.fit(trust.simulation(176)[1], key=3)
    assert 0.08 < post.edge_probabilities()[0, 22] < 0.16


def test_a_run_that_is_out_of_time_weighs_few_draws_and_vouches_for_nothing(monkeypatch):
    weighed, estimate = [], review.estimate_outside
    monkeypatch.setattr(
        review, "estimate_outside", lambda *given: weighed.append(len(given[2])) or estimate(*given)
    )
    monkeypatch.setattr("jaxdag._inference.engine.host.LARGEST_RHAT", 0)
    data = np.random.default_rng(0).normal(size=(100, 20))
    with pytest.warns(jaxdag.ConvergenceWarning):
        found = jaxdag.fit(data, max_seconds=1e-3, tolerance=0.2).diagnostics
    assert set(weighed) == {16}
    assert (found.unexplored, found.converged) == (True, False)

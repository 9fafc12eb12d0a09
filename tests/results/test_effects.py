"""Causal effects against matrix inverses and enumeration, and their summaries."""

import itertools

import numpy as np
import pandas as pd
import pytest

import jaxdag
from benchmarks.calibration import Trial, trial
from jaxdag._results.effects import categorical as tables
from jaxdag._results.effects import parameters, summaries
from tests import brute
from tests.helpers import categorical, gaussian

X = gaussian(5, 30, seed=3) * [1, 10, 0.1, 1, 2] + [5, -20, 0, 1, 100]
LEVELS = [2, 3, 2, 4, 3, 2]
CODES = categorical(LEVELS, 60, seed=1)


@pytest.fixture(scope="module")
def posterior():
    return jaxdag.fit(X)


@pytest.fixture(scope="module")
def network():
    dags = np.stack([jaxdag.random_dag(6, key=key, degree=3.2) for key in range(8)])
    return jaxdag.draw_parameters(dags, CODES, score=jaxdag.BDeu(ess=30), count=24)


def solved(drawn, held=()):
    weights = np.array(drawn.coefficients(), np.float64)
    weights[:, :, list(held)] = 0
    return np.linalg.inv(np.eye(5) - weights)


def test_effects_sum_the_paths_and_are_exactly_zero_without_one(posterior):
    drawn, effects = posterior.parameters(), posterior.effects()
    np.testing.assert_allclose(effects.draws(), solved(drawn) - np.eye(5), rtol=1e-4, atol=1e-5)
    np.testing.assert_array_equal(effects.draws() != 0, brute.ancestors(np.asarray(drawn.dags())))
    paths = posterior.ancestor_probabilities()
    np.testing.assert_allclose(effects.probability_nonzero(), paths, atol=0.06)


def test_joint_effects_and_means_hold_the_causes_fixed(posterior):
    drawn = posterior.parameters()
    total = solved(drawn, held=[0, 2])
    joint = posterior.effects(["x2", "x0"], ["x4", "x0", "x1"], joint=True)
    assert (joint.causes, joint.outcomes) == (("x2", "x0"), ("x4", "x0", "x1"))
    expected = (total - np.eye(5))[:, [2, 0]][:, :, [4, 0, 1]]
    np.testing.assert_allclose(joint.draws(), expected, rtol=1e-4, atol=1e-5)
    assert not np.allclose(joint.draws(), drawn.effects(joint.causes, joint.outcomes).draws())
    sources = np.array(drawn.intercepts(), np.float64)
    sources[:, [0, 2]] = 7, -1
    means = posterior.do({"x0": 7, "x2": -1})
    assert means.outcomes == ("x1", "x3", "x4")
    expected = np.einsum("du,duv->dv", sources, total)[:, [1, 3, 4]]
    np.testing.assert_allclose(means.draws(), expected, atol=1e-3)
    change = posterior.do({"x0": 7, "x2": 1}, "x4", versus={"x0": 7, "x2": -1}).draws()
    np.testing.assert_allclose(change, 2 * joint.draws()[:, 0, :1], rtol=1e-5, atol=1e-9)


def test_summaries_are_those_of_the_draws_in_blocks_of_any_size(posterior, monkeypatch):
    draws = np.asarray(posterior.effects().draws(), np.float64)
    monkeypatch.setattr(parameters, "_BLOCK", 1)
    monkeypatch.setattr(summaries, "_MOST_KEPT", 6000)
    effects, off = posterior.effects(), ~np.eye(5, dtype=bool)
    assert [block.shape for block in effects._blocks()] == [(1000, 1, 5)] * 5
    lower, upper = np.quantile(draws, [0.1, 0.9], axis=0)
    expected = {
        "mean": draws.mean(axis=0),
        "std": draws.std(axis=0),
        "probability_nonzero": (draws != 0).mean(axis=0),
        "probability_positive": (draws > 0).mean(axis=0),
    }
    table = effects.table(0.8).sort_values(["cause", "outcome"])
    for name, values in (expected | {"lower": lower, "upper": upper}).items():
        np.testing.assert_allclose(table[name], values[off], rtol=1e-5, atol=1e-6)
    for name, values in expected.items():
        np.testing.assert_allclose(getattr(effects, name)(), values, rtol=1e-5, atol=1e-6)
    given = np.array(effects.interval(0.8, nonzero=True))
    present = np.nanquantile(np.where(draws == 0, np.nan, draws)[:, off], [0.1, 0.9], axis=0)
    np.testing.assert_allclose(given[:, off], present, rtol=1e-5, atol=1e-6)
    assert np.isnan(given[:, ~off]).all()
    assert "5 more rows" in repr(effects)


def test_units_change_no_edge_and_scale_the_effects(posterior):
    scale = np.array([1e-6, 3, 1e7, 0.5, 1])
    other = jaxdag.fit(X * scale + [0, 1e6, -4, 9, 0])
    np.testing.assert_allclose(
        other.edge_probabilities(), posterior.edge_probabilities(), atol=1e-7
    )
    expected = posterior.effects().draws() * scale / scale[:, None]
    np.testing.assert_allclose(other.effects().draws(), expected, rtol=1e-4)


def test_intervals_and_edges_are_calibrated_on_draws_from_the_prior():
    rng = np.random.default_rng(0)
    found = Trial(*map(np.concatenate, zip(*(trial(rng, 4, 15) for _ in range(200)), strict=True)))
    assert len(found.covered) > 500
    assert 0.87 <= found.covered.mean() <= 0.93
    for low, high in itertools.pairwise([0, 0.15, 0.4, 0.7, 1]):
        inside = (found.probabilities > low) & (found.probabilities <= high)
        error = found.edges[inside].mean() - found.probabilities[inside].mean()
        assert abs(error) < 1.7 / np.sqrt(inside.sum())


def enumerated(drawn, held):
    """Each draw's probability of every joint state, by the truncated product."""
    states, dags = np.indices(LEVELS), np.asarray(drawn.dags())
    joint = np.ones((len(dags), *LEVELS))
    for v, name in enumerate(drawn.names):
        if v in held:
            joint *= states[v] == held[v]
            continue
        for parents, table in drawn.probability_tables(name).items():
            members = [drawn.names.index(parent) for parent in parents]
            draws = (dags[:, :, v] == np.isin(range(6), members)).all(axis=1)
            joint[draws] *= np.asarray(table)[:, *states[[*members, v]]]
    return [np.einsum(joint, range(7), [0, v + 1]) for v in range(6)]


@pytest.mark.parametrize("most", [2**24, 2**10])
def test_categorical_effects_match_enumeration(network, monkeypatch, most):
    monkeypatch.setattr(tables, "_MOST_PRODUCT", most)
    rows = []
    for cause, level in ((v, level) for v in range(6) for level in range(1, LEVELS[v])):
        pairs = zip(*(enumerated(network, {cause: value}) for value in (level, 0)), strict=True)
        rows.append(np.hstack([(a - b)[:, 1:] * (v != cause) for v, (a, b) in enumerate(pairs)]))
    effects, owners = network.effects(), np.repeat(range(6), np.subtract(LEVELS, 1))
    np.testing.assert_allclose(effects.draws(), np.stack(rows, axis=1), atol=1e-6)
    paths = brute.ancestors(np.asarray(network.dags()))
    np.testing.assert_array_equal(effects.draws() != 0, paths[:, owners][:, :, owners])
    assert effects.causes[:3] == ("x0=1", "x1=1", "x1=2")
    chosen = network.effects(["x3", "x0"], "x1").draws()
    np.testing.assert_allclose(chosen, effects.draws()[:, [4, 5, 6, 0], 1:3], atol=1e-7)


def test_categorical_settings_match_enumeration(network):
    first, second = enumerated(network, {1: 2, 3: 0}), enumerated(network, {})
    outcomes = network.do({"x1": 2, "x3": 0})
    np.testing.assert_allclose(outcomes.draws(), np.hstack(first[::2] + first[5:]), atol=1e-6)
    contrast = network.do({"x1": 2, "x3": 0}, "x4", versus={})
    np.testing.assert_allclose(contrast.draws(), first[4] - second[4], atol=1e-6)
    assert contrast.table()["outcome"].tolist() == ["x4=0", "x4=1", "x4=2"]


def test_labels_name_the_levels_and_a_confounder_is_adjusted_for():
    rng = np.random.default_rng(0)
    severe = rng.random(6000) < 0.5
    treated = rng.random(6000) < np.where(severe, 0.85, 0.15)
    cured = rng.random(6000) < 0.7 - 0.5 * severe + 0.2 * treated
    arm = pd.Categorical(np.where(treated, "drug", "placebo"), ["placebo", "unused", "drug"])
    data = {"severe": severe, "arm": arm, "cured": np.where(cured, "yes", "no"), "same": "a"}
    with pytest.warns(jaxdag.DataWarning):
        posterior = jaxdag.fit(pd.DataFrame(data), tiers=["severe", "arm", "cured"])
    row = posterior.effects().table().set_index(["cause", "outcome"]).loc["arm=drug", "cured=yes"]
    assert cured[treated].mean() < cured[~treated].mean()
    assert 0.15 < row["lower"] < 0.2 < row["upper"] < 0.25
    risks = posterior.do({"arm": "drug", "severe": True}, "cured").mean()
    np.testing.assert_allclose(risks, [0.6, 0.4], atol=0.03)
    with pytest.raises(jaxdag.InputError, match="Did you mean 'drug'"):
        posterior.do({"arm": "drugs"})


def test_a_result_that_has_not_converged_says_so():
    sampler = jaxdag.Structure(proposal="fast", temperatures=1)
    with pytest.warns(jaxdag.ConvergenceWarning):
        posterior = jaxdag.fit(X[:, :4], method=sampler, tolerance=1e-4, max_seconds=1e-3)
    with pytest.warns(jaxdag.ConvergenceWarning, match="neither has this") as caught:
        effects = posterior.effects()
    assert caught[0].filename == __file__
    assert not effects.converged
    assert "NOT CONVERGED" in repr(effects)


def test_a_network_too_dense_to_eliminate_is_simulated(network, monkeypatch):
    exact = network.effects()
    monkeypatch.setattr(tables, "_MOST_PRODUCT", 4)
    simulated = network.effects()
    assert not exact.simulation_error().any()
    assert 0 < simulated.simulation_error().max() < 0.02
    # Few draws have any one path, so the stated errors are right only on average.
    squares = ((simulated.draws() - exact.draws()) ** 2).mean()
    assert 0.7 < np.sqrt(squares / (simulated.simulation_error() ** 2).mean()) < 1.4


def test_bad_requests_are_refused(posterior, network, monkeypatch):
    monkeypatch.setattr(tables, "MOST_CELLS", 100)
    for request, message in [
        (lambda: posterior.effects("X1"), "Did you mean 'x1'"),
        (lambda: posterior.effects([]), "causes is empty"),
        (lambda: posterior.effects(joint=True), "Name them"),
        (lambda: posterior.effects().interval(90), "below 1"),
        (lambda: posterior.do("x0"), "takes a dict"),
        (lambda: posterior.do({"x0": "high"}), "finite numbers"),
        (lambda: posterior.do({"x0": [1, 2]}), "to one value"),
        (lambda: posterior.parameters().probability_tables("x0"), "is numeric"),
        (lambda: jaxdag.fit(X, score="bic").effects(), "no prior for parameters"),
        (lambda: network.effects(["x0", "x1"], joint=True), "versus"),
        (lambda: network.coefficients(), "no linear equations"),
        (lambda: network.precision(), "no precision"),
        (lambda: posterior.effects("x0", joint=True, adjusted=True), "one cause at a time"),
        (lambda: jaxdag.draw_parameters(np.zeros((6, 6)), CODES), "Lower count"),
    ]:
        with pytest.raises(jaxdag.InputError, match=message):
            request()

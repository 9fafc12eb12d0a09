"""New rows. Their density is a ratio of evidences, and their draws must follow it."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jaxdag
from jaxdag._results.effects import predictive
from tests import brute
from tests.helpers import categorical, gaussian

X, CODES = gaussian(4, 15, seed=4) + 2, categorical([2, 3, 2, 3], 24, seed=5)
DAG = np.array([[0, 0, 0, 1], [1, 0, 0, 1], [1, 0, 0, 0], [0, 0, 0, 0]], bool)
KNOWN = {"required": DAG, "forbidden": ~DAG}


@pytest.mark.parametrize(
    ("data", "score"),
    [(X, jaxdag.BGe(standardize=False)), (X, jaxdag.DAGWishart()), (CODES, jaxdag.BDeu())],
)
def test_the_density_is_a_ratio_of_evidences(data, score, monkeypatch):
    monkeypatch.setattr(predictive, "_BATCH", 1)
    mask = np.arange(len(data))[:, None] % 3 == [5, 5, 5, 2]
    for knowledge, error in [(KNOWN, 1e-8), ({}, 0.02)]:
        settings = {"score": score, "tolerance": 0.005, **knowledge}
        before = jaxdag.fit(data[:-1], interventions=mask[:-1], **settings)
        for last in (True, False):
            mask[-1, 3] = last
            gain = (
                jaxdag.fit(data, interventions=mask, **settings).log_evidence - before.log_evidence
            )
            ours = before.log_predictive_density(data[-2:], interventions=mask[-2:], count=10**5)
            assert ours[1] == pytest.approx(gain, abs=error)


def test_categorical_draws_follow_the_density_also_under_an_intervention():
    posterior, shape = jaxdag.fit(CODES), (2, 3, 2, 3)
    states = np.array(list(np.ndindex(shape)))
    for do in ({}, {"x1": 2}):
        given = dict.fromkeys(do, True)
        logs = posterior.log_predictive_density(states, interventions=given, count=10**5)
        chances = np.exp(logs) * (states[:, 1] == 2 if do else 1)
        assert chances.sum() == pytest.approx(1)
        drawn = np.ravel_multi_index(posterior.predict(30_000, do=do).to_numpy().T, shape)
        assert brute.goodness_of_fit(drawn, chances) > 1e-3


def test_mixed_draws_follow_a_density_in_the_datas_units():
    data = pd.DataFrame(
        {"kind": np.where(X[:, 0] > 2, "hi", "lo"), "size": 50 * X[:, 0] + 20 * X[:, 1]}
    )
    posterior, grid = jaxdag.fit(data, score="mixed"), np.linspace(-1500, 1700, 3201)
    assert posterior.edge_probabilities()[1, 0] > 0.3
    drawn = posterior.predict(30_000)
    cells = [pd.DataFrame({"size": grid, "kind": kind, "extra": 0}) for kind in ("hi", "lo")]
    densities = np.exp([posterior.log_predictive_density(cell, count=10**5) for cell in cells])
    masses = integrate.cumulative_trapezoid(densities, grid, initial=0)
    assert masses[:, -1].sum() == pytest.approx(1, abs=1e-5)
    assert (drawn["kind"] == "hi").mean() == pytest.approx(masses[0, -1], abs=0.01)
    for kind, mass in zip(("hi", "lo"), masses, strict=True):
        shares = np.interp(drawn["size"][drawn["kind"] == kind], grid, mass / mass[-1])
        assert stats.kstest(shares, "uniform").pvalue > 1e-3


def test_predictions_agree_with_the_parameters_under_an_intervention():
    posterior = jaxdag.fit(X)
    drawn = posterior.predict(do={"x0": np.tile([0, 5], 20_000), "x2": 1})
    assert (drawn["x2"] == 1).all()
    for value, node in itertools.product((0, 5), ("x1", "x3")):
        column = drawn[node][drawn["x0"] == value]
        means = posterior.do({"x0": value, "x2": 1}, node, count=20_000).mean()
        assert abs(column.mean() - means[0]) < 5 * column.sem()
    assert posterior.predict(do=drawn[["x0"]][3:4]).index.tolist() == [3]


def test_bad_rows_are_refused():
    posterior, frame = jaxdag.fit(CODES), pd.DataFrame(CODES).add_prefix("x")
    for request, message in [
        (lambda: posterior.log_predictive_density(frame[["x0"]]), "lack 'x1'"),
        (lambda: posterior.log_predictive_density(frame + 1), "no level 2"),
        (lambda: posterior.counterfactual(frame.mask(frame == 2), {"x0": 0}), "missing"),
        (lambda: posterior.predict(5, do={"x0": [0, 1]}), "one value, or 5"),
        (lambda: posterior.predict(do={"x0": [[0, 1], [1]]}), "flat list"),
        (lambda: posterior.predict(0), "rows must be"),
    ]:
        with pytest.raises(jaxdag.InputError, match=message):
            request()

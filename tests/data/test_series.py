"""Time series and panels."""

import numpy as np
import pandas as pd
import pytest

import jaxdag
from tests import brute
from tests.helpers import categorical, gaussian

PANEL = pd.DataFrame(
    {
        "id": list("bababab"),
        "when": [3, 1, 1, 2, 2, 3, 4],
        "trait": [7, 5, 7, 5, 7, 5, 7],
        "x": [23, 11, 21, 12, 22, 13, 24],
    }
)


def test_rows_are_paired_within_units_in_the_order_of_time():
    series = jaxdag.lagged(PANEL, 2, static="trait", unit="id", time="when")
    assert series.tiers == (("trait",), ("x[t-2]",), ("x[t-1]",), ("x",))
    assert series.data.to_numpy().tolist() == [[7, 21, 22, 23], [7, 22, 23, 24], [5, 11, 12, 13]]
    assert series.data.index.tolist() == [0, 6, 5]


def test_the_index_can_hold_the_unit_and_the_time():
    indexed = PANEL.set_index(["id", "when"])
    series = jaxdag.lagged(indexed, 2, static="trait", unit="id", time="when")
    assert series.data["x"].to_dict() == {("b", 3): 23, ("b", 4): 24, ("a", 3): 13}
    for data, slices, message in [
        (indexed, None, "MultiIndex"),
        (PANEL.set_axis(pd.date_range("2024", periods=7)[::-1]), None, "sort_index"),
        (PANEL.set_axis(["p1", "p2", "q1", "q2"], axis=1), 2, "grouped by variable"),
    ]:
        with pytest.raises(jaxdag.InputError, match=message):
            jaxdag.lagged(data, slices=slices)


def test_a_wide_table_gives_the_same_rows():
    wide = pd.DataFrame(
        {"a1": [1, 4], "b1": list("pq"), "s": [8, 9], "a2": [2, 5], "b2": list("qq")}
    )
    wide = wide.assign(a3=[3, 6], b3=list("pp"))
    series = jaxdag.lagged(wide, static="s", slices=3)
    assert series.data.columns.tolist() == ["s", "a1[t-1]", "b1[t-1]", "a1", "b1"]
    assert series.data.to_numpy().tolist() == [
        [8, 1, "p", 2, "q"],
        [8, 2, "q", 3, "p"],
        [9, 4, "q", 5, "q"],
        [9, 5, "q", 6, "p"],
    ]


@pytest.mark.parametrize("convert", [list, pd.to_datetime, lambda t: pd.PeriodIndex(t, freq="M")])
def test_no_transition_spans_a_gap(convert):
    months = convert([f"2024-0{month}-01" for month in (1, 2, 3, 5, 6)])
    with pytest.warns(jaxdag.DataWarning, match="1 gaps"):
        series = jaxdag.lagged({"month": months, "x": [1, 2, 3, 5, 6]}, time="month")
    assert series.data.to_numpy().tolist() == [[1, 2], [2, 3], [5, 6]]


def test_a_transition_model_is_recovered_and_forecasts():
    x = np.random.default_rng(0).normal(size=(1500, 2))
    for t in range(1, len(x)):
        x[t, 0] += 0.7 * x[t - 1, 0]
        x[t, 1] += 0.5 * x[t - 1, 1] + 0.8 * x[t, 0]
    series = jaxdag.lagged(x)
    posterior = jaxdag.fit(series)
    truth = np.zeros((4, 4), bool)
    truth[0, 2] = truth[1, 3] = truth[2, 3] = True
    np.testing.assert_array_equal(posterior.median_graph(), truth)
    assert not posterior.edge_probabilities()[:, :2].any()
    assert not posterior.cpdag_probabilities()[:, :2].any()
    effects = posterior.effects(series.tiers[1], series.tiers[2]).mean()
    np.testing.assert_allclose(effects, [[0.7, 0.56], [0, 0.5]], atol=0.06)
    entropy = np.log(2 * np.pi * np.e)
    assert posterior.log_predictive_density(series).mean() == pytest.approx(-entropy, abs=0.08)
    forecast = posterior.predict(4000, do={"x0[t-1]": 2, "x1[t-1]": 0})
    np.testing.assert_allclose(forecast.mean(), [2, 0, 1.4, 1.12], atol=0.12)
    with pytest.raises(jaxdag.InputError, match="lagged, static or set in every row"):
        jaxdag.fit(series, required=[("x0", "x1[t-1]")])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"lags": 0}, "lags must be"),
        ({"lags": 4, "unit": "id"}, "No series has 5 steps"),
        ({"time": "when"}, "occurs twice"),
        ({"time": "id"}, "must hold numbers"),
        ({"slices": 3}, "4 columns do not make 3"),
        ({"slices": 3, "time": "when"}, "Give one of them"),
        ({"static": list(PANEL)}, "Leave one to vary"),
        ({"unit": "ID"}, "Did you mean 'id'"),
    ],
)
def test_bad_layouts_are_refused(arguments, message):
    with pytest.raises(jaxdag.InputError, match=message):
        jaxdag.lagged(PANEL, **arguments)


@pytest.mark.parametrize("kind", ["continuous", "categorical"])
def test_a_shared_structure_also_scores_the_first_slices(kind):
    """The columns are a static variable, and three slices of two."""
    continuous = kind == "continuous"
    x = gaussian(7, 25, seed=0, density=0.4) if continuous else categorical([2] * 7, 25, seed=0)
    wide = pd.DataFrame(x, columns=["s", "a", "b", "a2", "b2", "a3", "b3"])
    series = jaxdag.lagged(wide, static="s", slices=3, shared=True)
    transitions = np.vstack([x[:, :5], x[:, [0, 3, 4, 5, 6]]])
    score = brute.bge if continuous else brute.bdeu

    def weight(v, parents):
        if v < 3:
            return -np.inf if len(parents) else 0
        first = score(x[:, :3], v - 2, [max(u - 2, 0) for u in parents if u not in (1, 2)])
        return score(transitions, v, parents) + first

    found = jaxdag.local_score(series, "b", ["s", "a[t-1]", "a"])
    assert found == pytest.approx(weight(4, [0, 1, 3]))
    expected = np.tensordot(brute.posterior(5, weight), brute.all_dags(5), 1)
    post = jaxdag.fit(series, prior="uniform")
    np.testing.assert_allclose(post.edge_probabilities(), expected, atol=1e-5)
    assert "25 first slices" in post.summary()
    alone = jaxdag.fit(jaxdag.lagged(wide, static="s", slices=3), prior="uniform")
    assert abs(alone.edge_probabilities() - expected).max() > 0.02
    searched = jaxdag.find_map(series, prior="uniform", method="order")
    assert searched.log_score == pytest.approx(post.best_dag().log_score)

    long = pd.wide_to_long(
        wide.rename(columns={"a": "a1", "b": "b1"}).reset_index(), ["a", "b"], "index", "t"
    )
    panel = jaxdag.lagged(long, static="s", unit="index", time="t", shared=True)
    assert jaxdag.local_score(panel, "b", ["s", "a[t-1]", "a"]) == pytest.approx(found)


def test_a_shared_structure_needs_many_series_and_a_compiled_score():
    with pytest.raises(jaxdag.InputError, match="many series"):
        jaxdag.lagged(PANEL[["x"]], shared=True)
    x = gaussian(4, 50, seed=0)
    wide = pd.DataFrame({"a": x[:, 0], "b": x[:, 1] > 0, "a2": x[:, 2], "b2": x[:, 3] > 0})
    series = jaxdag.lagged(wide, slices=2, shared=True)
    with pytest.raises(jaxdag.InputError, match='score="mixed"'):
        jaxdag.fit(series)
    assert np.isfinite(jaxdag.local_score(series, "b", ["a", "b[t-1]"], score="mixed"))

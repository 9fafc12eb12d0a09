"""Each misfit is found where it was planted, and data from the model raise few alarms."""

import numpy as np
import pandas as pd
import pytest

import jaxdag
from jaxdag._results.checking.regressions import _l_moment_ratios
from tests.helpers import categorical, clinic, curved, gaussian

ROWS = 600
A, B, NOISE, OTHER = np.random.default_rng(0).normal(size=(4, ROWS))
KNOWN = {"tiers": [["a", "b"], ["y"]], "score": "bge"}


def found(check):
    return {(row.kind, *row.variables) for row in check.table().itertuples()}


@pytest.mark.parametrize(
    ("y", "expected"),
    [
        (A + 0.5 * A**2 + B + NOISE, ("curvature", "y", "a")),
        (A + B + 0.7 * A * B + NOISE, ("interaction", "y", "a", "b")),
        (A + B + np.exp(0.5 * A) * NOISE, ("unequal variance", "y")),
        (A + B + np.exp(0.5 * NOISE), ("skew", "y")),
        (A + B + NOISE * np.exp(0.7 * OTHER), ("tails", "y")),
        (np.where(np.arange(ROWS) == 7, 15, A + B + NOISE), ("outliers", "y")),
        (np.where(OTHER > 1.3, 1.25, A + B + NOISE), ("pile", "y")),
        (A + np.cos(2 * B) + 0.5 * NOISE, ("dependence", "b", "y")),
    ],
    ids=lambda case: case[0] if isinstance(case, tuple) else "",
)
def test_a_planted_misfit_leads_the_list(y, expected):
    data = pd.DataFrame({"a": A, "b": B, "y": y})
    table = (check := jaxdag.fit(data, **KNOWN).check(data)).table()
    first = table[table["kind"] != "score"].iloc[0]
    assert (first["kind"], *first["variables"]) == expected
    assert first["problem"] in " ".join(repr(check).split())
    assert table["size"].is_monotonic_decreasing


def test_knowledge_that_the_data_deny_is_named():
    data = pd.DataFrame({"a": A, "b": A + B, "y": A + NOISE})
    wrong = {"forbidden": [("a", "b"), ("b", "a"), ("y", "b"), ("b", "y")]}
    assert ("knowledge", "a", "b") in found(jaxdag.fit(data, **wrong).check(data))
    post = jaxdag.fit(data.assign(b=B), required=[("b", "y")])
    assert found(post.check(data.assign(b=B))) == {("knowledge", "b", "y")}


def test_the_cure_cures_and_a_gross_misfit_shows_in_the_summary(tmp_path):
    data = curved(1000, seed=0)
    linear, additive = (jaxdag.fit(data, score=score) for score in ("bge", "additive"))
    check = linear.check(data)
    assert ("score",) in found(check)
    assert check.comparison["score"].tolist() == ["bge", "additive"]
    assert check.comparison["gain"][1] > 0.3
    linear.save(tmp_path / "post.jaxdag")
    assert "POOR FIT" in jaxdag.load(tmp_path / "post.jaxdag").summary()
    assert "POOR FIT" not in additive.summary()
    assert additive.check(data).table().empty


@pytest.mark.filterwarnings("ignore::jaxdag.DataWarning")
@pytest.mark.parametrize(
    ("make", "count"),
    [
        (lambda seed: gaussian(4, [30, 200, 2000][seed % 3], seed), 45),
        (lambda seed: categorical([2, 3, 2, 2], 2000, seed), 10),
        (lambda seed: clinic(500, seed), 10),
    ],
    ids=["Gaussian", "categorical", "mixed"],
)
def test_data_from_the_model_seldom_raise_anything(make, count):
    posts = [(jaxdag.fit(data := make(seed), tolerance=0.03), data) for seed in range(count)]
    assert sum(len(post.check(data).table()) > 0 for post, data in posts) <= count // 10
    assert not any("POOR FIT" in " ".join(post._model.lines()) for post, _ in posts)


def test_weights_gaps_and_experiments_are_heeded():
    was_set = np.arange(ROWS) < 200
    data = pd.DataFrame({"a": A, "b": B, "y": np.where(was_set, 5, A + B + NOISE)})
    post = jaxdag.fit(data, interventions={"y": was_set})
    assert ("pile", "y") in found(post.check(data))
    gapped = data.assign(a=data["a"].mask(OTHER > 1))
    assert not found(post.check(gapped, interventions={"y": was_set}))
    assert not found(post.check(data, weights=1.0 * ~was_set))
    with pytest.raises(jaxdag.InputError, match="3 rows are too few"):
        post.check(data[-3:])


def test_the_quick_check_lets_a_table_in_extreme_units_through():
    x = gaussian(3, 100, seed=0)
    np.testing.assert_allclose(
        jaxdag.fit(x * 1e160).edge_probabilities(), jaxdag.fit(x).edge_probabilities(), atol=1e-6
    )


def test_l_moments_are_those_of_known_distributions():
    shares = (np.arange(100_000) + 0.5) / 100_000
    np.testing.assert_allclose(_l_moment_ratios(shares), [0, 0], atol=1e-3)
    np.testing.assert_allclose(_l_moment_ratios(-np.log1p(-shares)), [1 / 3, 1 / 6], atol=1e-3)


def test_the_summary_and_the_exports_say_what_each_direction_rests_on():
    def grounds(post):
        table = post._report().table
        return {(row.parent, row.child): row.direction for row in table.itertuples()}

    data = curved(1000, seed=0)
    post = jaxdag.fit(data, score="additive")
    assert grounds(post) == {("x", "y"): "shape", ("y", "z"): "class", ("w", "z"): "class"}
    assert [line.split(" [")[0] for line in post.to_dot().split("\n") if "dotted" in line] == [
        '  "x" -> "y"'
    ]
    pair = pd.DataFrame({"a": A, "y": A + NOISE})
    assert set(grounds(jaxdag.fit(pair)).values()) == {"prior"}
    assert grounds(jaxdag.fit(pair, tiers=[["a"], ["y"]])) == {("a", "y"): "known"}


def test_a_mild_curve_in_log_odds_is_found_in_a_long_table():
    rng = np.random.default_rng(0)
    (hours, age), noise = rng.normal(size=(2, 20_000)), rng.logistic(size=20_000)
    data = pd.DataFrame({"hours": hours, "age": age, "rich": np.tanh(hours) + age > noise + 1})
    check = jaxdag.fit(data, tiers=[["hours", "age"], ["rich"]]).check(data)
    assert check.table()[["kind", "variables"]].values.tolist() == [
        ["curved odds", ("rich", "hours")]
    ]
    assert "Give hours as categorical" in repr(check)

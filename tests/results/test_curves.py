"""Effects, predictions and gaps under the additive score, against the model that made the data."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import jaxdag
from tests.helpers import CURVED_DAG, clinic, curved

DATA = curved(3000, seed=0)
MANY = 200_000


@pytest.fixture(scope="module")
def post():
    return jaxdag.fit(DATA, score="additive")


def true_density(x, y, w, z):
    """That of `curved`."""
    return (
        stats.norm.pdf(x)
        * stats.norm.pdf(y, x**2 / 2, 0.5)
        * stats.norm.pdf(w, 10, 2)
        * stats.lognorm.pdf(z, 0.3, scale=np.exp(np.tanh(y) + 0.2 * (w - 10)))
    )


def test_a_dose_response_follows_the_curve_and_its_band_holds_it(post):
    doses = np.linspace(-2, 2, 9)
    curve = post.dose_response("x", ["y", "z"], doses, count=200)
    truth = np.array([curved(MANY, 1, x=dose)[["y", "z"]].mean() for dose in doses])
    assert abs((curve.mean() - truth) / curve.std()).max() < 3.5
    assert curve.std().max() < 0.08
    table = curve.table()
    assert table[["dose", "outcome"]].iloc[2].tolist() == [-1.5, "y"]
    np.testing.assert_allclose(
        post.do({"x": 2}, ["y", "z"], count=200).mean(), curve.mean()[-1], atol=0.01
    )


def test_the_band_is_as_wide_as_the_error_over_many_tables():
    truth, errors = [curved(MANY, 1, x=dose)["z"].mean() for dose in (-1.5, 0, 1)], []
    for seed in range(12):
        drawn = jaxdag.draw_parameters(CURVED_DAG, curved(1000, seed), score="additive", count=100)
        curve = drawn._dose_response("x", "z", [-1.5, 0, 1])
        errors.append((curve.mean()[:, 0] - np.array(truth)) / curve.std()[:, 0])
    assert abs(np.mean(errors)) < 0.6
    assert 0.7 < np.std(errors) < 1.4


def test_an_effect_is_the_mean_response_to_a_unit_more(post):
    effects, natural = post.effects(count=200), curved(MANY, 1)
    expected = [curved(MANY, 1, **{v: natural[v] + 1}).mean() - natural.mean() for v in "xy"]
    np.testing.assert_allclose(effects.mean()[:2], expected * (1 - np.eye(2, 4)), atol=0.07)
    np.testing.assert_allclose(
        effects.probability_nonzero(), post.ancestor_probabilities(), atol=0.03
    )
    assert "dose_response" in repr(effects)
    with pytest.raises(jaxdag.InputError, match="dose_response"):
        post.parameters(5).coefficients()


def test_evidence_flows_against_a_curve(post):
    rows = curved(2_000_000, 1)
    expected = rows[abs(rows["z"] - 4) < 0.05][["y", "w"]].mean()
    np.testing.assert_allclose(
        post.query(["y", "w"], given={"z": 4}, count=100).mean(), expected, atol=0.12
    )


def test_new_rows_have_the_true_distribution_and_density(post):
    for setting in {}, {"y": 1.5}:
        rows, truth = post.predict(4000, do=setting), curved(MANY, 1, **setting)
        assert max(stats.ks_2samp(rows[v], truth[v]).statistic for v in "xwz") < 0.06
    new = curved(2000, seed=2)
    loss = np.log(true_density(*new.to_numpy().T)) - post.log_predictive_density(new)
    assert -0.01 < loss.mean() < 0.06


def test_a_column_is_predicted_from_its_children_even_where_two_values_fit(post):
    rows, grid = curved(12, seed=3).assign(y=np.linspace(-0.3, 2.5, 12)), np.linspace(-5, 5, 2001)
    shares = special.softmax(
        np.log(1e-300 + true_density(grid[:, None], *rows.to_numpy().T[1:])), axis=0
    )
    ends = [grid[(shares.cumsum(axis=0) < level).sum(axis=0)] for level in (0.05, 0.95)]
    for given in rows, rows.assign(z=np.nan):
        found = post.predict_column(given, "x")
        np.testing.assert_allclose(found[["lower", "upper"]].T, ends, atol=0.17)
        np.testing.assert_allclose(found["mean"], 0, atol=0.4)


def test_a_counterfactual_keeps_each_rows_noise(post):
    found = post.counterfactual(curved(200, 4), {"x": 1}, ["y", "z"], count=50).mean()
    errors = abs(np.asarray(found) - curved(200, 4, x=1)[["y", "z"]])
    assert errors.median().max() < 0.06


def test_a_gap_is_summed_out_and_drawn_from_its_conditional(post):
    row, grid = curved(1, seed=5).assign(x=1.5, z=1.2), np.linspace(-3, 5, 801)
    filled = row.loc[[0] * len(grid)].assign(y=grid)
    density = np.exp(post.log_predictive_density(filled))
    total = integrate.trapezoid(density, grid)
    assert post.log_predictive_density(row.assign(y=np.nan))[0] == pytest.approx(
        np.log(total), abs=0.05
    )
    drawn = pd.concat(post.impute(row.loc[[0] * 40].assign(y=np.nan), count=100))["y"]
    below = integrate.cumulative_trapezoid(density, grid, initial=0) / total
    assert stats.kstest(drawn, lambda y: np.interp(y, grid, below)).statistic < 0.04


def test_a_setting_outside_the_data_gets_a_warning(post):
    for ask in (
        lambda: post.do({"x": 9}, "y", count=200),
        lambda: post.predict(5, do={"x": -9}),
        lambda: post.dose_response("x", "y", [0, 9], count=200),
    ):
        with pytest.warns(jaxdag.DataWarning, match="'x' is set to -?9, outside the range"):
            ask()
    with pytest.warns(jaxdag.DataWarning, match="less than one unit"):
        jaxdag.draw_parameters(CURVED_DAG, DATA / 100, score="additive", count=200).effects(
            "x", "y"
        )


def test_it_is_saved_whole(post, tmp_path):
    post.save(tmp_path / "post.jaxdag")
    loaded = jaxdag.load(tmp_path / "post.jaxdag")
    assert loaded.summary() == post.summary()
    pd.testing.assert_frame_equal(loaded.predict(50), post.predict(50))


def test_a_fit_with_gaps_finds_the_curve_that_the_complete_rows_lack():
    data = curved(400, seed=6)[["x", "y", "z"]]
    data["x"] = data["x"].mask((data["y"] > 1) & (np.arange(400) % 4 > 0))
    post = jaxdag.fit(data, score="additive", tolerance=0.04)
    np.testing.assert_allclose(post.edge_probabilities(), np.eye(3, k=1), atol=0.15)
    rows = post.predict(4000, do={"x": np.resize([-1.8, 1.8], 4000)})
    assert rows["y"].mean() == pytest.approx(1.8**2 / 2, abs=0.25)
    assert data.dropna().query("1.5 < abs(x) < 2.1")["y"].mean() < 1.8**2 / 2 - 0.3


def test_on_a_linear_mixed_table_it_gives_the_effects_of_the_default_score():
    data = clinic(1000, seed=0)
    dag = jaxdag.find_map(data)
    found, linear = (
        jaxdag.draw_parameters(dag, data, score=score, count=400).effects()
        for score in ("additive", "glm")
    )
    assert (abs(found.mean() - linear.mean()) <= 0.4 * linear.std() + 0.01).all()


def test_a_linear_posterior_has_straight_dose_responses_and_levels_are_doses():
    post = jaxdag.fit(clinic(500, seed=0))
    curve = post.dose_response("treated", "cost", count=100)
    assert curve.table()["dose"].tolist() == [False, True]
    difference = post.do({"treated": True}, "cost", versus={"treated": False}, count=100)
    np.testing.assert_allclose(np.diff(curve.draws(), axis=1)[:, 0], difference.draws(), atol=1e-4)
    line = jaxdag.fit(DATA, score="bge").dose_response("w", "z")
    assert line.mean().shape == (25, 1)
    np.testing.assert_allclose(np.diff(line.mean()[:, 0], 2), 0, atol=1e-5)
    with pytest.raises(jaxdag.InputError, match="doses is empty"):
        post.dose_response("treated", "cost", [])

"""Effects, queries, predictions and counterfactuals where responses are curved."""

import functools
import itertools
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxdag
from tests.helpers import CLINIC_DAG, categorical, clinic, gaussian, ordered

MANY = 400_000


@functools.cache
def known_clinic():
    """The posterior of the true DAG alone, from so many rows that it is close to the truth."""
    return jaxdag.fit(
        clinic(20_000, seed=0), required=CLINIC_DAG, forbidden=~CLINIC_DAG, tolerance=0.1
    )


def columns(table, first=0):
    """The numbers and the level indicators, in the order of the results' labels."""
    parts = [
        table[[name]] if table[name].dtype.kind == "f" else pd.get_dummies(levels).iloc[:, first:]
        for name in table
        for levels in [table[name].astype(LEVELS.get(name, table[name].dtype))]
    ]
    return np.hstack(parts).astype(float)


LEVELS = {"treated": pd.CategoricalDtype([False, True]), "ward": pd.CategoricalDtype(list("abc"))}


def assert_near(estimates, truth, slack=0.003):
    assert (np.abs(estimates.mean() - truth) < 4 * estimates.std() + slack).all()
    assert estimates.std().max() < 0.08


def test_all_effects_are_those_of_the_true_mechanisms():
    def contrast(name, low, high):
        means = [columns(clinic(MANY, 1, **{name: x}), first=1).mean(axis=0) for x in (low, high)]
        return means[1] - means[0]

    truth = np.array(
        [
            contrast("age", lambda age: age, lambda age: age + 1),
            contrast("treated", False, True),
            *(contrast("grade", 0, level) for level in (1, 2, 3)),
            *(contrast("ward", 0, level) for level in (1, 2)),
            np.zeros(8),
        ]
    )
    owners = np.array([0, 1, 2, 2, 2, 3, 3, 4])
    effects = known_clinic().effects(count=100)
    assert_near(effects, np.where(owners[:, None] == owners, 0, truth))
    np.testing.assert_array_equal(effects.probability_nonzero(), owners[:, None] < owners)
    assert effects.simulation_error()[5:].max() == 0
    assert "Simulation adds an error" in repr(effects)
    assert "no drawn graph has a directed path" in repr(effects)


def test_the_stated_error_is_that_of_the_draws(monkeypatch):
    parameters = known_clinic().parameters(100)
    coarse = parameters.do({"age": 1}, "cost")
    monkeypatch.setattr("jaxdag._results.effects.monte_carlo._GOOD_ERROR", 0)
    fine = parameters.do({"age": 1}, "cost")
    assert fine.simulation_error() < coarse.simulation_error() / 2
    spread = np.std(coarse.draws() - fine.draws())
    assert spread == pytest.approx(coarse.simulation_error().item(), rel=0.3)


def test_a_small_unit_gives_the_mean_slope_and_joint_causes_do_not_respond():
    data = clinic(20_000, seed=0)
    parameters = jaxdag.draw_parameters(CLINIC_DAG, data.assign(age=1e5 * data["age"]), count=100)
    slope = np.subtract(
        *(clinic(MANY, 1, age=lambda x, h=h: x + h)["cost"].mean() for h in (0.1, -0.1))
    )
    assert 1e5 * parameters.effects("age", "cost").mean() == pytest.approx(slope / 0.2, rel=0.07)

    rng = np.random.default_rng(0)
    x = rng.normal(size=20_000)
    m = x + rng.normal(size=20_000)
    data = {"x": x, "m": m, "y": rng.logistic(size=20_000) < x - 2 * m}
    joint = jaxdag.draw_parameters(np.triu(np.ones((3, 3)), 1), data, count=100)
    truth = [(special.expit(x - 2 * m + h) - special.expit(x - 2 * m)).mean() for h in (1, -2)]
    assert_near(joint.effects(["x", "m"], "y", joint=True), np.reshape(truth, (2, 1)))


@pytest.mark.parametrize("score", ["glm", "mixed"])
def test_a_discriminant_gives_the_probabilities_of_bayes_rule(score):
    rng, levels = np.random.default_rng(0), 9  # Too many levels for a multinomial regression.
    group, kind = rng.integers(2, size=30_000), rng.integers(levels, size=30_000)
    centres = rng.normal(size=(levels, 2))
    x = centres[kind] + group[:, None] + rng.normal(size=(30_000, 2)) @ [[1, 0.5], [0, 1]]
    data = {"x": x[:, 0], "group": np.array(["a", "b"])[group], "z": x[:, 1]}
    data["kind"] = pd.Categorical(kind)
    parameters = jaxdag.draw_parameters(
        np.outer([1, 1, 1, 0], [0, 0, 0, 1]), data, score=score, count=100
    )
    density = stats.multivariate_normal([0.5, -0.5], [[1, 0.5], [0.5, 1.25]]).pdf(centres + 1)
    assert_near(parameters.do({"x": 0.5, "group": "b", "z": -0.5}), density / density.sum())


def test_intervals_of_risk_differences_cover_the_truth():
    covered = []
    for seed in range(150):
        rng = np.random.default_rng([seed, 300])
        x, (a, b, c) = rng.normal(size=300), rng.normal(size=3)
        dose = rng.logistic(size=300) < a * x
        cuts, latent = np.array([-1, 0.2, 1.5]), b * x + c * dose + rng.logistic(size=300)
        data = {"x": x, "dose": dose, "y": ordered(np.digitize(latent, cuts), range(4))}
        effects = jaxdag.draw_parameters(np.triu(np.ones((3, 3)), 1), data, count=200, key=seed)
        lower, upper = effects.effects("dose", "y").interval()
        grid = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)[:, None]
        above = special.expit(b * grid + c - cuts) - special.expit(b * grid - cuts)
        truth = -np.diff(above.mean(axis=0), append=0)
        covered.append((lower <= truth) & (truth <= upper))
    assert 0.83 < np.mean(covered) < 0.96


def test_a_column_of_two_numbers_keeps_its_label_and_its_range():
    data = clinic(300, seed=0)[["age", "treated", "cost"]]
    post, other = (
        jaxdag.fit(table, tiers=[["age"], ["treated"], ["cost"]], tolerance=0.1)
        for table in (data, data.assign(treated=3 + 5 * data["treated"]))
    )
    effects, means = post.effects(count=100), post.do({"age": 9}, count=100)
    assert effects.causes == effects.outcomes == ("age", "treated", "cost")
    assert means.outcomes == ("treated", "cost")
    assert 0.99 < means.draws()[:, 0].min() <= means.draws()[:, 0].max() <= 1
    assert post.predict(20)["treated"].dtype == bool
    assert set(other.predict(50)["treated"]) == {3, 8}
    units = np.array([1, 5, 1])
    np.testing.assert_allclose(
        other.effects(count=100).mean(), effects.mean() * units / units[:, None], rtol=0.02
    )
    assert other.do({"age": 9}, "treated", count=100).mean() == pytest.approx(8, abs=0.02)
    halfway = post.do({"treated": 0.5}, "cost", versus={"treated": "false"}, count=100)
    assert halfway.mean() == pytest.approx(effects.mean()[1, 2].item() / 2, rel=1e-4)
    assert post.parameters(2).precision().shape == (2, 3, 3)


@pytest.mark.parametrize("levels", [[0, 1, 2, 3, 9], [-1, 0, 1, 2, 3], [0, 1, 1.5, 2, 3]])
def test_a_declared_level_with_no_rows_keeps_some_probability(levels):
    data = clinic(100, seed=0)[["age", "grade", "cost"]]
    post = jaxdag.fit(
        data.assign(grade=ordered(data["grade"].astype(float), levels)), tolerance=0.1
    )
    empty = ~np.isin(levels, range(4))
    shares = post.do({}, "grade", count=200).draws()
    assert shares.min() >= 0
    assert 0.001 < shares.mean(axis=0)[empty].item() < 0.02
    row = data[:1].assign(grade=np.array(levels)[empty])
    assert np.isfinite(post.log_predictive_density(row)).all()
    assert post.predict_column(row, "grade").columns.tolist() == levels


def test_predictions_and_densities_follow_the_true_mechanisms():
    post, truth = known_clinic(), clinic(MANY, 1, treated=True)
    drawn = post.predict(40_000, do={"treated": True})
    np.testing.assert_allclose(columns(drawn).mean(0), columns(truth).mean(0), atol=0.03)
    rows = clinic(50, seed=2)
    only_treated = {name: name != "treated" for name in rows}
    logits = (1.2 * rows["age"] - 0.3) * np.where(rows["treated"], 1, -1)
    found = post.log_predictive_density(rows, interventions=only_treated)
    np.testing.assert_allclose(found, special.log_expit(logits), atol=0.07)


@pytest.mark.parametrize("simulated", [False, True])
def test_a_categorical_query_is_the_sum_over_all_rows(simulated, monkeypatch):
    if simulated:
        monkeypatch.setattr("jaxdag._results.effects.categorical._MOST_PRODUCT", 0)
    sizes = [2, 3, 2, 3, 2]
    parameters = jaxdag.draw_parameters(CLINIC_DAG, categorical(sizes, 500, seed=0), count=50)
    rows = np.array(list(itertools.product(*map(range, sizes))))
    joint = np.ones((50, len(rows))) * (rows[:, 1] == 2) * (rows[:, 4] == 1) * (rows[:, 3] == 0)
    for v in 0, 2, 3, 4:
        ((parents, table),) = parameters.probability_tables(f"x{v}").items()
        joint *= table[:, *rows[:, [*(int(name[1]) for name in parents), v]].T]
    expected = np.column_stack([joint[:, rows[:, v] == k].sum(1) for v in (0, 2) for k in (0, 1)])
    found = parameters.query(given={"x4": 1, "x3": 0}, do={"x1": 2})
    assert found.outcomes == ("x0=0", "x0=1", "x2=0", "x2=1")
    assert found.simulation_error().any() == simulated
    errors = found.draws() - expected / joint.sum(axis=1, keepdims=True)
    assert np.abs(errors).max() < 5 * found.simulation_error().max() + 1e-5 < 0.06


def test_a_gaussian_query_is_the_conditional_mean():
    parameters = jaxdag.draw_parameters(CLINIC_DAG, gaussian(5, 200, seed=0), count=20)
    found = parameters.query(["x0", "x3"], given={"x4": 1.0, "x2": -0.5}, do={"x1": 0.3})
    fields = parameters.coefficients(), parameters.intercepts(), parameters.variances()
    for draw, weights, intercepts, variances in zip(
        found.draws(), *map(np.array, fields), strict=True
    ):
        weights[:, 1], intercepts[1], variances[1] = 0, 0.3, 0
        paths = np.linalg.inv(np.eye(5) - weights)
        means, covariance = intercepts @ paths, paths.T * variances @ paths
        gain = covariance[np.ix_([0, 3], [4, 2])] @ np.linalg.inv(
            covariance[np.ix_([4, 2], [4, 2])]
        )
        np.testing.assert_allclose(
            draw, means[[0, 3]] + gain @ ([1, -0.5] - means[[4, 2]]), atol=1e-4
        )


def test_a_mixed_query_is_the_mean_of_the_rows_that_agree():
    rows = clinic(4 * MANY, 1, treated=True).query("ward == 'b' and abs(cost - 5) < 0.1")
    found = known_clinic().query(given={"ward": "b", "cost": 5}, do={"treated": True}, count=100)
    assert_near(found, columns(rows[["age", "grade"]]).mean(axis=0), slack=0.02)


def test_unlikely_or_senseless_evidence_is_not_answered_in_silence():
    post = known_clinic()
    with pytest.warns(jaxdag.DataWarning, match="'age' is very unlikely"):
        assert post.query("treated", given={"age": 30}, count=100).mean()[1] > 0.99
    rng = np.random.default_rng(0)
    x = rng.normal(size=500)
    data = {"a": rng.logistic(size=500) < x, "x": x, "y": x + 0.1 * rng.normal(size=500)}
    parameters = jaxdag.draw_parameters([[0, 0, 0], [1, 0, 1], [0, 0, 0]], data, count=50)
    with pytest.warns(jaxdag.DataWarning, match="too unlikely to simulate"):
        assert np.isnan(parameters.query("a", given={"y": 5}).mean()).all()
    with warnings.catch_warnings(action="error"):
        assert parameters.query("a", given={"y": 1}).mean() == pytest.approx(0.73, abs=0.07)
    with pytest.raises(jaxdag.InputError, match="only ever False or True"):
        parameters.query("y", given={"a": 0.5})
    with pytest.raises(jaxdag.InputError, match="'y' cannot be both given and an outcome"):
        parameters.query("y", given={"y": 1})


def test_a_predicted_column_is_calibrated_and_agrees_with_a_query():
    post, rows = known_clinic(), clinic(2000, seed=3).set_axis(range(5, 2005))
    grades = post.predict_column(rows.drop(columns="grade"), "grade", count=50)
    assert grades.index.equals(rows.index)
    assert grades.columns.tolist() == [0, 1, 2, 3]
    ages = post.predict_column(rows, "age", count=50)
    for name, found in ("grade", grades.iloc[0]), ("age", ages.iloc[0, :1]):
        given = rows.drop(columns=name).iloc[0].to_dict()
        np.testing.assert_allclose(
            found, post.query(name, given=given, count=50).mean(), atol=0.005
        )
    costs = post.predict_column(rows, "cost", level=0.5, count=50)
    assert rows["age"].between(ages["lower"], ages["upper"]).mean() == pytest.approx(0.9, abs=0.02)
    assert rows["cost"].between(costs["lower"], costs["upper"]).mean() == pytest.approx(
        0.5, abs=0.03
    )


def test_a_gaussian_column_is_predicted_by_its_regression_on_all_others():
    data = pd.DataFrame(gaussian(4, 5000, seed=0)).add_prefix("x")
    complete = np.triu(np.ones((4, 4), bool), 1)
    post = jaxdag.fit(data, required=complete, tolerance=0.1)
    design = np.column_stack([data.drop(columns="x1"), np.ones(5000)])
    slopes, squares, *_ = np.linalg.lstsq(design, data["x1"])
    expected = (design[:9] @ slopes)[:, None] + np.sqrt(squares / 5000) * 1.645 * np.array(
        [0, -1, 1]
    )
    np.testing.assert_allclose(post.predict_column(data[:9], "x1"), expected, atol=0.02)


def test_counterfactuals_are_those_of_a_simulation_that_keeps_its_noise():
    rows, twins = clinic(4000, seed=4), clinic(4000, seed=4, age=lambda age: age + 1)
    found = known_clinic().counterfactual(rows, do={"age": twins["age"]}, count=200)
    means, truth = np.asarray(found.mean()), columns(twins.drop(columns="age"))
    for name in "treated", "grade", "ward":  # Within each observed level, and not only overall.
        for places in rows.groupby(name, observed=True).indices.values():
            errors = (truth - means)[places]
            assert (abs(errors.mean(0)) <= 4 * errors.std(0) / len(places) ** 0.5 + 0.005).all()
    assert means[rows["treated"], 1].min() == 1
    assert found.table().columns[:2].tolist() == ["row", "outcome"]
    same = known_clinic().counterfactual(rows[:9], do=rows[["age"]][:9], count=200)
    np.testing.assert_allclose(same.mean(), columns(rows[:9].drop(columns="age")), atol=1e-5)
    moved = known_clinic().counterfactual(rows[:9], {"ward": "c"}, "cost", count=200).mean()[:, 0]
    np.testing.assert_allclose(moved, clinic(4000, seed=4, ward=2)["cost"][:9], atol=0.05)


def test_an_adjusted_effect_is_the_regression_on_the_cause_and_its_parents():
    data, dag = gaussian(3, 2000, seed=0), [[0, 1, 1], [0, 0, 0], [0, 0, 0]]
    parameters = jaxdag.draw_parameters(dag, data, count=4000)
    assert parameters.effects("x1", "x2").mean() == 0
    design = np.column_stack([data[:, 1::-1], np.ones(2000)])
    slopes, squares, *_ = np.linalg.lstsq(design, data[:, 2])
    error = np.sqrt(squares[0] / 2000 * np.linalg.inv(design.T @ design)[0, 0])
    found = parameters.effects("x1", adjusted=True)
    np.testing.assert_allclose(found.mean()[0], [0, 0, slopes[0]], atol=error / 8)
    assert found.std()[0, 2] == pytest.approx(error, rel=0.05)


def test_an_adjusted_risk_difference_is_the_g_formula():
    """The effect differs between the strata, so a regression alone would give 0.46."""
    scores = []
    for seed in range(100):
        rng = np.random.default_rng(seed)
        z = rng.random(2000) < 0.5
        x = rng.random(2000) < np.where(z, 0.5, 0.08)
        data = {"z": z, "x": x, "y": rng.random(2000) < 0.2 + 0.6 * x * z}
        parameters = jaxdag.draw_parameters([[0, 1, 0], [0, 0, 0], [0, 0, 0]], data, count=400)
        found = parameters.effects("x", "y", adjusted=True)
        scores.append(((found.mean() - 0.6 * z.mean()) / found.std()).item())
    assert abs(np.mean(scores)) < 0.35
    assert np.std(scores) == pytest.approx(1, abs=0.2)


def test_a_saved_result_answers_everything_and_holds_no_measurement(tmp_path):
    data = clinic(200, seed=5)
    post = jaxdag.fit(data, tolerance=0.05)
    post.save(tmp_path / "post")
    loaded = jaxdag.load(tmp_path / "post")
    for ask in [
        lambda post: post.effects(count=50).draws(),
        lambda post: post.effects(count=50, adjusted=True).draws(),
        lambda post: post.query("age", given={"grade": 2}, count=50).draws(),
        lambda post: post.predict_column(data[:5], "ward", count=50),
        lambda post: post.counterfactual(data[:5], {"age": 0}, count=50).draws(),
        lambda post: post.predict(5).to_csv(),
        lambda post: post.log_predictive_density(data[:5]),
        lambda post: post.summary(),
    ]:
        np.testing.assert_array_equal(ask(loaded), ask(post))
    with zipfile.ZipFile(tmp_path / "post") as archive:
        content = b"".join(map(archive.read, archive.namelist()))
    assert not any(value.tobytes() in content for value in data["age"].to_numpy())

"""The score with a regression for each kind of child, and the rule by which "auto" chooses it."""

import itertools
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
import pytest
import threadpoolctl
from scipy import optimize, special, stats

import jaxdag
from jaxdag._spaces.callback import compiled_toggles
from jaxdag._support.blas import one_blas_thread
from tests import brute
from tests.helpers import clinic, ordered, scorer_of


def level_probabilities(kind, intercepts, slopes, design):
    """`[point, row, level]`, from the definitions."""
    logits = intercepts[:, None] + design @ slopes
    if kind == "multinomial":
        return special.softmax(np.pad(logits, [(0, 0), (0, 0), (1, 0)]), axis=-1)
    above = np.pad(special.expit(logits), [(0, 0), (0, 0), (1, 1)], constant_values=(1, 0))
    return above[..., :-1] - above[..., 1:]


def log_integral(kind, levels, design, covariance):
    """The likelihood's integral over the documented prior, by importance sampling."""
    others, terms = levels.max(), design.shape[1]
    width = others if kind == "multinomial" else 1
    coupling = (np.eye(width) + 1) / 2
    design = np.vstack([design - design.mean(axis=0), np.zeros((others + 1, terms))])
    weights = np.r_[np.ones(len(levels)), np.full(others + 1, 0.5)]
    rows, levels = np.arange(len(design)), np.r_[levels, : others + 1]

    def log_joint(points):
        slopes = points[:, others:].reshape(len(points), terms, width)
        found = level_probabilities(kind, points[:, :others], slopes, design)[:, rows, levels]
        logs = np.log(np.maximum(found, 1e-300)) @ weights
        if terms:
            logs += stats.multivariate_normal.logpdf(
                points[:, others:], cov=np.kron(covariance, coupling)
            )
        return logs

    start = np.r_[-np.arange(others) / 2, np.zeros(terms * width)]
    mode = optimize.minimize(lambda point: -log_joint(point[None])[0], start, method="Powell").x
    steps = 0.01 * np.eye(len(mode))
    hessian = [
        sum(a * b * log_joint(mode + a * step + b * steps) for a in (1, -1) for b in (1, -1))
        for step in steps
    ]
    proposal = stats.multivariate_t(mode, np.linalg.inv(np.divide(hessian, -4e-4)), df=8, seed=0)
    points = proposal.rvs(20_000).reshape(20_000, -1)
    return special.logsumexp(log_joint(points) - proposal.logpdf(points)) - np.log(len(points))


@pytest.mark.parametrize(
    ("child", "kind"), [("treated", "logistic"), ("grade", "ordinal"), ("ward", "multinomial")]
)
def test_a_bayes_factor_is_the_integral_over_the_prior(child, kind):
    data = clinic(300, seed=0).assign(site=np.random.default_rng(0).choice(list("pqr"), 300))
    levels = pd.Categorical(data[child]).codes.astype(int)
    design = np.column_stack([data["age"], data["site"] == "q", data["site"] == "r"])
    covariance = 2.5**2 * np.array([[0.25 / data["age"].var(), 0, 0], [0, 1, 0.5], [0, 0.5, 1]])
    expected = log_integral(kind, levels, design, covariance)
    expected -= log_integral(kind, levels, design[:, :0], None)
    with_parents, alone = (jaxdag.local_score(data, child, p) for p in (["age", "site"], []))
    assert with_parents - alone == pytest.approx(expected, abs=0.1)
    assert alone == pytest.approx(jaxdag.local_score(data[[child]], child, score="bdeu"))


def test_a_full_table_is_kept_where_no_regression_fits():
    rng = np.random.default_rng(0)
    a, b = rng.random((2, 400)) < 0.5
    data = pd.DataFrame({"a": a, "b": b, "y": a ^ b ^ (rng.random(400) < 0.1)})
    table = jaxdag.local_score(data, "y", ["a", "b"], score="bdeu")
    data["x"] = rng.normal(size=400)
    assert jaxdag.local_score(data, "y", ["a", "b"]) == pytest.approx(table - np.log(2))
    parameters = jaxdag.draw_parameters(np.outer([1, 1, 0, 0], [0, 0, 1, 0]), data)
    for (a, b), share in data.groupby(["a", "b"])["y"].mean().items():
        assert parameters.do({"a": a, "b": b}, "y").mean() == pytest.approx(share, abs=0.01)


@pytest.mark.parametrize("child", ["treated", "grade", "ward", "cost"])
def test_a_score_ignores_units_and_spellings_and_counts_weights_as_rows(child):
    data, weights = clinic(120, seed=1), np.arange(120) % 3 + 1
    parents = [name for name in data if name != child]
    repeated = data.loc[data.index.repeat(weights)]
    other = data.assign(
        age=1e6 + 1e3 * data["age"],
        ward=data["ward"].map({"a": "z", "b": "x", "c": "y"}),
        grade=ordered(data["grade"], data["grade"].cat.categories[::-1]),
        treated=~data["treated"],
    )
    expected = jaxdag.local_score(repeated, child, parents)
    assert jaxdag.local_score(other, child, parents, weights=weights) == pytest.approx(
        expected, abs=0.02
    )


def test_rows_in_which_the_child_was_set_do_not_count():
    data, was_set = clinic(200, seed=2), np.arange(200) < 60
    flipped = data.assign(treated=data["treated"] ^ was_set)
    scores = [
        jaxdag.local_score(table, "treated", ["age"], interventions={"treated": was_set})
        for table in (data, flipped)
    ]
    assert scores[0] == pytest.approx(scores[1])
    assert scores[0] == pytest.approx(jaxdag.local_score(data[60:], "treated", ["age"]), abs=0.3)


def test_separated_levels_and_a_level_with_one_row_have_finite_scores():
    x = np.linspace(-1, 1, 200)
    data = pd.DataFrame({"x": x, "sign": x > 0, "rank": ordered(np.digitize(x, [0, 0.995]))})
    for child in "sign", "rank":
        gain = jaxdag.local_score(data, child, ["x"]) - jaxdag.local_score(data, child)
        assert 80 < gain < 200 * np.log(2) + 7


def test_a_binary_child_affords_many_parents():
    rng = np.random.default_rng(0)
    causes = pd.DataFrame(rng.random((1500, 10)) < 0.5).add_prefix("c")
    data = causes.assign(y=rng.logistic(size=1500) < 0.9 * (causes.sum(axis=1) - 5))
    only_into_y = np.ones((11, 11), bool) & (np.arange(11) < 10)
    glm, tables = (
        jaxdag.fit(data, score=score, forbidden=only_into_y).edge_probabilities()[:10, 10]
        for score in ("glm", "bdeu")
    )
    assert glm.min() > 0.95
    assert tables.sum() < 7


def test_the_curve_of_two_binary_children_is_not_taken_for_a_link():
    rng = np.random.default_rng(0)
    x = rng.normal(size=3000)
    data = pd.DataFrame({"x": x} | {name: rng.logistic(size=3000) < 4 * x for name in "ab"})

    def gain(score):
        return np.subtract(
            *(jaxdag.local_score(data, "b", p, score=score) for p in (["x", "a"], "x"))
        )

    assert gain("auto") < 0
    assert gain("bge") > 20


def test_every_way_to_fit_gives_the_posterior_of_the_local_scores():
    data = clinic(100, seed=3).drop(columns="cost")
    names, dags = list(data), brute.all_dags(4)
    scores = {
        (v, parents): jaxdag.local_score(data, names[v], [names[u] for u in parents])
        for v in range(4)
        for size in range(4)
        for parents in itertools.combinations(set(range(4)) - {v}, size)
    }
    logs = np.array(
        [sum(scores[v, tuple(np.flatnonzero(dag[:, v]))] for v in range(4)) for dag in dags]
    )
    expected = np.tensordot(special.softmax(logs), dags, 1)
    exact = jaxdag.fit(data, prior="uniform")
    np.testing.assert_allclose(exact.edge_probabilities(), expected, atol=1e-4)
    assert jaxdag.find_map(data, prior="uniform").log_score == pytest.approx(logs.max(), abs=1e-4)

    def error(post, _):
        return {"error": np.abs(post.edge_probabilities() - expected).max()}

    rows = jaxdag.study([(data, None)], prior="uniform", metrics=error)
    assert rows["converged"].all()
    assert rows["error"].max() < 0.04


RNG = np.random.default_rng(0)
COLUMNS = {
    "measured": RNG.normal(size=400),
    "flag": RNG.random(400) < 0.5,
    "code": RNG.integers(3, size=400),
    "count": RNG.integers(8, size=400),
    "label": RNG.choice(list("abc"), 400),
    "rating": ordered(RNG.integers(4, size=400)),
}


@pytest.mark.parametrize(
    ("models", "score", "terms"),
    [
        ({"measured": "linear", "code": "linear"}, "BGe", 2),
        ({"flag": "table", "code": "table", "label": "table"}, "BDeu", 5),
        ({"measured": "linear", "flag": "logistic", "code": "linear"}, "GLM", 3),
        (
            {
                "measured": "linear",
                "code": "multinomial",
                "count": "linear",
                "label": "multinomial",
            },
            "GLM",
            6,
        ),
        ({"flag": "logistic", "rating": "ordinal", "count": "multinomial"}, "GLM", 11),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxdag.DataWarning")
def test_auto_models_each_column_as_inspect_says(models, score, terms):
    table = jaxdag.read_table({name: COLUMNS[name] for name in models})
    shown = [line.split() for line in table.summary().splitlines()[2 : 2 + len(models)]]
    assert {cells[0]: cells[2] for cells in shown} == models
    post = jaxdag.fit(table, tolerance=0.1)
    assert post.settings["score"]["name"] == score
    assert all(model in post.summary().lower() for model in models.values())
    assert len(post.parameters(1).terms) == terms


def test_auto_warns_of_codes_that_it_may_not_suit():
    ratings = pd.DataFrame(np.random.default_rng(0).integers(5, size=(200, 3)), columns=list("abc"))
    with pytest.warns(jaxdag.DataWarning, match=r"too sparse for BDeu.*ordinal=\['a', 'b', 'c'\]"):
        jaxdag.find_map(ratings)
    numbers = {name: COLUMNS[name] for name in ("measured", "count")}
    with pytest.warns(jaxdag.DataWarning, match="'count'.*measurements.*--ordinal count"):
        jaxdag.find_map(numbers)
    with warnings.catch_warnings(action="error"):
        jaxdag.find_map(ratings, score="bdeu")
        jaxdag.find_map(jaxdag.read_table(ratings, categorical=list("abc")))
        jaxdag.find_map(jaxdag.read_table(numbers, continuous="count"))


def test_named_scores_take_ordinal_levels_as_labels():
    data = clinic(80, seed=0)
    data["grade"] = data["grade"].cat.add_categories("unseen")
    labels = data.assign(grade=data["grade"].astype(str))
    for score, columns in ("mixed", list(data)), ("bdeu", ["grade", "ward"]):
        found = [
            jaxdag.local_score(t[columns], "grade", ["ward"], score=score) for t in (data, labels)
        ]
        assert found[0] == pytest.approx(found[1])


def test_auto_keeps_the_score_of_a_checkpoint_and_of_empirical_bayes(tmp_path):
    data, path = clinic(60, seed=0)[["age", "treated", "cost"]], tmp_path / "run"
    settings = {"method": "levels", "tolerance": 0.05, "checkpoint": path}
    first = jaxdag.fit(data, score="bge", **settings)
    resumed = jaxdag.fit(data, **settings)
    np.testing.assert_array_equal(resumed.edge_probabilities(), first.edge_probabilities())
    assert isinstance(jaxdag.empirical_bayes(data).score, jaxdag.BGe)


def test_compiled_code_gets_the_same_scores_by_calling_back():
    scorer = scorer_of(clinic(100, seed=0), forbidden=[("cost", "grade")])
    toggles, base = compiled_toggles(scorer), np.array([3, 0, -1], np.int32)
    for node in 1, 2, 4:
        with jax.enable_x64(True):
            found = jax.jit(lambda toggles, *job: toggles(*job))(toggles, np.int32(node), base)
        np.testing.assert_allclose(found[: scorer.n], scorer.toggles(node, base), rtol=1e-12)


def test_any_thread_can_limit_blas_and_the_last_to_leave_restores_it():
    before = threadpoolctl.threadpool_info()
    with ThreadPoolExecutor(1) as worker:
        threads = [lambda step, *given: step(*given), lambda *call: worker.submit(*call).result()]
        for early, late in itertools.product(threads, repeat=2):
            first, second = one_blas_thread(), one_blas_thread()
            steps = [(early, first.__enter__), (late, second.__enter__)]
            for thread, *call in [*steps, (early, first.__exit__, None, None, None)]:
                thread(*call)
                found = threadpoolctl.threadpool_info()
                assert {blas["num_threads"] for blas in found if blas["user_api"] == "blas"} == {1}
            late(second.__exit__, None, None, None)
            assert threadpoolctl.threadpool_info() == before


@pytest.mark.parametrize("child", ["treated", "grade", "ward"])
def test_a_fit_to_the_cells_of_a_table_is_the_fit_to_its_rows(child, monkeypatch):
    rng = np.random.default_rng(0)
    data = clinic(1500, seed=3).assign(site=rng.choice(list("pqr"), 1500))
    others = [name for name in ("treated", "grade", "ward", "site") if name != child]
    sets = [list(some) for size in range(4) for some in itertools.combinations(others, size)]
    given = {"weights": rng.uniform(0.5, 2, 1500), "interventions": {child: rng.random(1500) < 0.2}}

    def scores():
        return [jaxdag.local_score(data, child, parents, **given) for parents in sets]

    by_cell = scores()
    monkeypatch.setattr("jaxdag._model.logistic._CELLS_OVERHEAD", np.inf)
    assert by_cell == pytest.approx(by_row := scores(), abs=2e-3)
    assert by_cell != by_row

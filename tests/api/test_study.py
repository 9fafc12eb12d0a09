import chex
import numpy as np
import pandas as pd
import pytest

import jaxdag
from jaxdag._api import batches as _batches
from jaxdag._api.problem import prepare
from tests.helpers import linear

SETTINGS = {"tolerance": 0.02, "method": jaxdag.Levels(groups=8, temperatures=2)}


def cases(count, simulate=jaxdag.simulate_gaussian):
    for key in range(count):
        dag = jaxdag.random_dag(5, key=key, degree=2)
        yield simulate(dag, 60, key=key).data, dag


def edges(post, _):
    return dict(enumerate(np.ravel(post.edge_probabilities())))


@pytest.fixture(scope="module")
def table():
    return jaxdag.study(cases(7), metrics=edges, **SETTINGS)


def assert_exact(table, given, **settings):
    for (data, dag), (_, row) in zip(given, table.iterrows(), strict=True):
        post = jaxdag.fit(data, **settings)
        found = row[list(map(str, range(25)))].to_numpy(float)
        np.testing.assert_allclose(found, np.ravel(post.edge_probabilities()), atol=0.06)
        assert row["auroc"] == pytest.approx(jaxdag.compare(post, dag).auroc, abs=0.1, nan_ok=True)


def test_each_row_is_that_of_its_own_data_set(table):
    assert (table["case"].tolist(), table["converged"].all()) == (list(range(7)), True)
    assert_exact(table, cases(7))


@pytest.mark.filterwarnings("ignore::jaxdag.DataWarning")
def test_categories_and_knowledge():
    given = list(cases(3, jaxdag.simulate_categorical))
    assert len({len(data.drop_duplicates()) for data, _ in given}) > 1
    knowledge = {"tiers": ["x1", "x0"], "required": [("x2", "x3")], "max_parents": 2}
    assert_exact(jaxdag.study(given, metrics=edges, **knowledge, **SETTINGS), given, **knowledge)


def test_it_resumes_and_holds_only_a_chunk_at_a_time(table, tmp_path, monkeypatch):
    monkeypatch.setattr(_batches, "_CPU_TURNS", 2)
    monkeypatch.setattr("jaxdag._support.devices.threads", lambda _: 1)
    made, waiting = [], []

    def stream(stop):
        for place, case in enumerate(cases(7)):
            if place == stop:
                raise KeyboardInterrupt
            made.append(place)
            yield case

    def noted(post, truth):
        waiting.append(len(made))
        return edges(post, truth)

    settings = SETTINGS | {"metrics": noted, "checkpoint": tmp_path / "c"}
    with pytest.raises(KeyboardInterrupt):
        jaxdag.study(stream(6), **settings)
    assert waiting == [4] * 4
    pd.testing.assert_frame_equal(jaxdag.study(stream(None), **settings), table)
    pd.testing.assert_frame_equal(jaxdag.study(cases(2), **settings), table[:2])
    assert len(waiting) == 7
    swapped = list(cases(3))
    swapped[2] = swapped[2][0], swapped[1][1]
    with pytest.raises(jaxdag.InputError, match="differs in: case 2"):
        jaxdag.study(swapped, **settings)
    with pytest.raises(jaxdag.InputError, match="differs in: prior"):
        jaxdag.study(cases(3), prior="uniform", **settings)


def test_problems_name_their_cases(table, monkeypatch):
    given = list(cases(4))
    given[2] = given[2][0].assign(x0=1.0), None
    monkeypatch.setattr("jaxdag._results.diagnostics.LARGEST_RHAT", 0.5)
    with pytest.warns(UserWarning, match="4 of the 4 cases|Case 2: These columns") as caught:
        found = jaxdag.study(given, **SETTINGS)
    assert {warning.category for warning in caught} == {
        jaxdag.DataWarning,
        jaxdag.ConvergenceWarning,
    }
    assert found["shd"].isna().tolist() == [False, False, True, False]
    for wrong, words in [
        ([given[0], (given[1][0].iloc[:, :4], None)], "differ in shape"),
        ([given[0], (given[1][0][:0], None)], "In case 1"),
        ([data for data, _ in given], "pairs"),
        ([], "empty"),
    ]:
        with pytest.raises(jaxdag.InputError, match=words):
            jaxdag.study(wrong, **SETTINGS)


@pytest.mark.filterwarnings("ignore::jaxdag.DataWarning")
def test_batches_take_any_levels_and_each_cases_own_precision(monkeypatch):
    codes = np.random.default_rng(0).integers(3, size=(30, 3))
    for score in "fnml", "bdeu":
        tables = [jaxdag.lagged(rows) for rows in (codes, np.c_[codes[:, :2], codes[:, 2] % 2])]
        models = [_batches._model(prepare(series, score, "fair", None)) for series in tables]
        chex.assert_trees_all_equal_shapes(*models)
    seen, run = [], _batches.Batches._run

    def noted(self, plan, items):
        seen.append((plan.split, len(items)))
        return run(self, plan, items)

    monkeypatch.setattr(_batches.Batches, "_run", noted)
    chains = [linear(np.diag([slope] * 2, 1), 9000, seed=0) for slope in (0.5, 100.0, 1.0)]
    found = jaxdag.study([(x, None) for x in chains], metrics=edges, **SETTINGS)
    assert seen == [(False, 3), (True, 1)]
    exact = [np.ravel(jaxdag.fit(x).edge_probabilities()) for x in chains]
    np.testing.assert_allclose(found[list(map(str, range(9)))], exact, atol=0.06)

"""Scores of completed copies, and draws of the gaps of new rows, against sums and integrals."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxdag
from jaxdag._data.dataset import as_dataset
from jaxdag._graphs.dag import listed_members
from jaxdag._model.copies import FamilyBatch
from jaxdag._model.gaps.scores import CompletedTables
from jaxdag._model.weights import as_score
from jaxdag._support import triangular
from jaxdag._support.runtime import float64
from tests import brute
from tests.helpers import categorical, clinic, gaussian

pytestmark = pytest.mark.filterwarnings("ignore::jaxdag.DataWarning")

CLINIC = clinic(300, seed=0).astype({"treated": float})
MIXED = CLINIC.assign(bed=np.array(list("abcdefghij"))[(3 * CLINIC["cost"] % 10).astype(int)])
CODES = pd.DataFrame(2 * categorical([2, 3, 4, 2], 300, seed=0) + 1)
NUMBERS = pd.DataFrame(gaussian(4, 300, seed=1) * [1, 100, 0.01, 1] + [0, 1e4, 0, 1])


@pytest.mark.parametrize(
    ("data", "score"),
    [
        (MIXED, "glm"),
        (MIXED, "mixed"),
        (CODES, "bdeu"),
        (NUMBERS, "bge"),
        (NUMBERS - NUMBERS.mean(), jaxdag.DAGWishart(U=np.eye(4) + 0.3)),
    ],
)
def test_a_completed_copy_scores_as_that_table_would(data, score):
    rng, n = np.random.default_rng(0), data.shape[1]
    gapped = data.mask(rng.random(data.shape) < 0.2)
    was_set = {data.columns[0]: (rng.random(300) < 0.2) & gapped.iloc[:, 0].notna()}
    dataset = as_dataset(gapped, rng.integers(1, 3, 300), was_set, keep_gaps=True)
    models = (score := as_score(score, dataset))._family_models(dataset)
    tables = CompletedTables(models, dataset.gaps, count=3)
    tables.redraw(np.tril(rng.random((3, n, n)) < 0.5, -1), rng, relink=True)
    nodes = np.arange(30) % n
    parents = listed_members((rng.random((30, n)) < 0.4) & (nodes[:, None] != range(n)))
    with float64():
        expected = score._bind(models.data.completed(tables.fills()[[1]])).families(nodes, parents)
    found = tables.log_scores(FamilyBatch(np.ones(30, int), nodes, parents))
    np.testing.assert_allclose(found, expected, atol=1e-3)
    tables.fill(before := tables.fills())
    np.testing.assert_allclose(tables.fills(), before)


@pytest.mark.parametrize(("size", "count"), [(1, 3), (5, 7), (12, 3), (12, 200)])
def test_many_small_systems_are_solved(size, count):
    rng = np.random.default_rng(size)
    factors, columns = rng.normal(size=(count, size, 2 * size)), rng.normal(size=(size, count))
    matrices = factors @ factors.mT
    roots = triangular.cholesky(matrices.transpose(1, 2, 0).copy())
    solved = triangular.solve_upper(roots, triangular.solve_lower(roots, columns.copy()))
    np.testing.assert_allclose(np.einsum("bij,jb->ib", matrices, solved), columns, atol=1e-9)
    np.testing.assert_allclose(
        2 * triangular.log_pivots(roots).sum(0), np.linalg.slogdet(matrices)[1]
    )


def completions(post, row, grids):
    """Every way to fill a row's gaps, with its density by the formulas for complete rows."""
    filled = pd.DataFrame(itertools.product(*grids.values()), columns=list(grids))
    filled = filled.assign(**{name: value for name, value in row.items() if name not in grids})
    steps = [grid[1] - grid[0] for grid in grids.values() if isinstance(grid, np.ndarray)]
    return filled, post.log_predictive_density(filled, count=200) + np.log(steps).sum()


@pytest.fixture(scope="module")
def mixed():
    data = clinic(3000, seed=1).astype({"treated": float})
    data["bed"] = np.array(list("abcdefghij"))[
        (data["cost"] + np.arange(3000) % 5).clip(0, 9).astype(int)
    ]
    links = [("age", "treated"), ("age", "grade"), ("treated", "grade"), ("age", "ward")]
    links += [("grade", "ward"), ("treated", "cost"), ("grade", "cost"), ("ward", "cost")]
    links += [("cost", "bed"), ("treated", "bed")]
    others = [pair for pair in itertools.permutations(data, 2) if pair not in links]
    return jaxdag.fit(data, required=links, forbidden=others)


GRIDS = {
    "age": np.linspace(-6, 6, 61),
    "treated": [0.0, 1.0],
    "grade": [0, 1, 2, 3],
    "ward": list("abc"),
    "cost": np.linspace(-6, 10, 81),
    "bed": list("abcdefghij"),
}
ROW = {"age": 1.0, "treated": 0.0, "grade": 1, "ward": "b", "cost": 2.5, "bed": "e"}


@pytest.mark.parametrize(
    "missing",
    [
        ("age", "treated"),
        ("treated", "grade", "ward"),
        ("ward", "cost"),
        ("age", "cost"),
        ("grade", "bed"),
    ],
)
def test_the_gaps_of_a_mixed_row_are_summed_out(mixed, missing):
    filled, logs = completions(mixed, ROW, {name: GRIDS[name] for name in missing})
    row, shares = pd.DataFrame([ROW | dict.fromkeys(missing)]), special.softmax(logs)
    assert mixed.log_predictive_density(row)[0] == pytest.approx(special.logsumexp(logs), abs=0.06)
    drawn = pd.concat(mixed.impute(row.loc[[0] * 100], count=40))
    assert (drawn.drop(columns=list(missing)).nunique() == 1).all()
    for name in missing:
        predicted = mixed.predict_column(row, name).iloc[0]
        if isinstance(GRIDS[name], list):
            expected = [shares[filled[name] == level].sum() for level in GRIDS[name]]
            np.testing.assert_allclose(predicted, expected, atol=0.03)
            found = [(drawn[name] == level).mean() for level in GRIDS[name]]
            np.testing.assert_allclose(found, expected, atol=0.03)
        else:
            mean = shares @ filled[name]
            spread = np.sqrt(shares @ (filled[name] - mean) ** 2)
            assert [drawn[name].mean(), drawn[name].std()] == pytest.approx(
                [mean, spread], abs=0.05
            )
            assert predicted["mean"] == pytest.approx(mean, abs=0.08)
            assert predicted["upper"] - predicted["lower"] == pytest.approx(3.29 * spread, rel=0.1)


def test_gaussian_gaps_have_the_conditional_distribution_also_under_an_intervention():
    weights = np.array([[0, 1, 0.5], [0, 0, -2], [0, 0, 0]])
    root = np.linalg.inv(np.eye(3) - weights)
    data = np.random.default_rng(0).normal(size=(20_000, 3)) @ root
    post, rows = (
        jaxdag.fit(data, tiers=[["x0"], ["x1"], ["x2"]]),
        np.tile([np.nan, np.nan, 2], (200, 1)),
    )
    covariance, drawn = root.T @ root, pd.concat(post.impute(rows, count=50)).to_numpy()
    slopes = covariance[:2, 2] / covariance[2, 2]
    np.testing.assert_allclose(drawn.mean(axis=0)[:2], 2 * slopes, atol=0.04)
    left = covariance[:2, :2] - np.outer(slopes, covariance[2, :2])
    np.testing.assert_allclose(np.cov(drawn[:, :2].T), left, atol=0.04)
    expected = stats.norm.logpdf(2, scale=covariance[2, 2] ** 0.5)
    assert post.log_predictive_density(rows[:1])[0] == pytest.approx(expected, abs=0.02)
    cut = pd.concat(post.impute(rows, interventions={"x2": True}, count=50)).to_numpy()
    np.testing.assert_allclose(np.cov(cut[:, :2].T), covariance[:2, :2], atol=0.1)


def test_two_gaps_that_determine_each_other_still_follow_the_evidence():
    rng = np.random.default_rng(0)
    source = rng.integers(2, size=5000)
    data = pd.DataFrame({"a": source, "copy": source, "sign": source ^ (rng.random(5000) < 0.1)})
    post = jaxdag.fit(data, tiers=[["a"], ["copy"], ["sign"]])
    drawn = pd.concat(post.impute({"a": [None] * 100, "copy": [None] * 100, "sign": [1] * 100}))
    assert (drawn["a"] == drawn["copy"]).mean() > 0.99
    assert drawn["a"].mean() == pytest.approx(0.9, abs=0.04)


def test_categorical_imputations_follow_the_enumeration():
    post = jaxdag.fit(data := CODES.rename(columns=str).loc[np.arange(3000) % 300])
    grids = {name: sorted(set(data[name])) for name in "012"}
    filled, logs = completions(post, {"3": 3}, grids)
    rows = pd.DataFrame({"3": [3] * 10} | dict.fromkeys(grids))
    drawn = pd.concat(post.impute(rows, count=200))[list(grids)].to_numpy()
    places = (drawn[:, None] == filled[list(grids)].to_numpy()).all(axis=2).argmax(axis=1)
    assert brute.goodness_of_fit(places, special.softmax(logs)) > 1e-3


def test_a_level_that_the_fit_never_saw_is_a_gap_in_a_prediction(mixed):
    rows = pd.DataFrame([ROW | {"ward": "new"}, ROW])
    with pytest.warns(jaxdag.DataWarning, match="no level 'new'.*taken as missing"):
        found = mixed.predict_column(rows, "treated")
    pd.testing.assert_frame_equal(found, mixed.predict_column(rows.replace("new", None), "treated"))
    with pytest.raises(jaxdag.InputError, match=r"missing in 'ward'.*impute\(rows\)"):
        mixed.counterfactual(rows.replace("new", None), {"age": 0})


@pytest.mark.parametrize(
    ("score", "by", "rows", "bound"),
    [
        ("glm", "rank", 5000, 0.05),
        ("glm", "age", 6000, 0.1),
        ("glm", "grade", 6000, 0.1),
        ("additive", "age", 6000, 0.05),
    ],
)
def test_a_long_table_scores_its_copies_from_their_incomplete_rows(score, by, rows, bound):
    """Where the gaps go by grade, the complete rows all but lack one of its inner levels."""
    rng, data = np.random.default_rng(0), clinic(rows, seed=0)
    driver = data.iloc[:, [0]].rank(pct=True) if by == "rank" else data[["age"]]
    gaps = (rng.random(data.shape) < 0.1) & (driver > 0.8).to_numpy()
    if by == "grade":
        data.loc[(data["grade"] == 1) & (data.index > 1000), "grade"] = 2
        gaps[:, 4] = (data["grade"] == 1) & (data.index > 50)
    dataset, n = as_dataset(data.mask(gaps), keep_gaps=True), data.shape[1]
    tables = CompletedTables(as_score(score, dataset)._family_models(dataset), dataset.gaps, 8)
    tables.redraw(np.tile(np.tri(n, k=-1, dtype=bool), (8, 1, 1)), rng, relink=True)
    nodes = np.arange(8 * n) % n
    parents = listed_members((rng.random((8 * n, n)) < 0.7) & (nodes[:, None] != range(n)))
    families = FamilyBatch(np.arange(8 * n) // n, nodes, parents)
    expected = tables.log_scores(families)
    tables.set_reference(tables.fills()[:4])
    errors = abs(tables.log_scores(families) - expected)
    assert 0 < errors.mean() < 0.02
    assert errors.max() < bound

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jaxdag
from jaxdag._data.dataset import as_dataset
from jaxdag._model.weights import as_score
from tests import brute
from tests.helpers import gaussian


def test_arrays_and_dicts():
    rows = [[0.5, 1.0], [1.5, 2.0]]
    for data in (
        rows,
        np.array(rows),
        jnp.array(rows),
        {"x0": [0.5, 1.5], "x1": jnp.array([1, 2])},
        jnp.array(rows, jnp.bfloat16),
        np.rec.fromrecords(rows, names="x0,x1"),
        pl.DataFrame(rows, ["x0", "x1"], orient="row"),
        pl.LazyFrame(rows, ["x0", "x1"], orient="row"),
        pa.table({"x0": [0.5, 1.5], "x1": [1, 2]}),
    ):
        assert as_dataset(data).names == ("x0", "x1")
        assert as_dataset(data).values.tolist() == rows


@pytest.mark.parametrize(
    ("columns", "score"),
    [
        ({"a": [0, 1] * 15, "b": [True, False] * 15, "c": ["u", "v"] * 15}, jaxdag.BDeu),
        ({"a": pd.Categorical(np.arange(30) / 7), "b": [1.0, 2.0] * 15}, jaxdag.BDeu),
        ({"a": pd.array([0, 1] * 15, dtype="Int64"), "b": 2 * np.arange(30)}, jaxdag.GLM),
        ({"height": [170, 182, 165, 158], "age": [31, 45, 45, 27]}, jaxdag.BGe),
        ({"a": [0, 1, 2] * 10, "b": [0.5, 1] * 15}, jaxdag.BGe),
        ({"a": [0.5, 1], "b": ["u", "v"]}, jaxdag.GLM),
    ],
)
def test_the_automatic_score(columns, score):
    assert isinstance(as_score("auto", as_dataset(columns)), score)


@pytest.mark.parametrize(
    ("data", "settings", "message"),
    [
        ("nowhere.csv", {}, "Cannot read nowhere.csv"),
        (np.zeros(3), {}, r"shape \(3,\)"),
        ([[1, 2], [3]], {}, "differ in length"),
        ({"a": ["u", "v"]}, {"score": "bge"}, "BGe score needs numbers"),
        (pd.DataFrame(), {}, "0 rows and 0 columns"),
        (np.zeros((3, 2001)), {}, "2,001 variables, and the limit is 2,000"),
        (np.arange(1001)[:, None], {"score": "bdeu"}, "1,001 levels, and the limit is 1,000"),
        ({"a": [1j, 2]}, {}, "complex"),
        ({"size": [0.5, 1]}, {"tiers": ["sise"]}, "Did you mean 'size'"),
        ({"a": [0.5]}, {}, "at least two rows"),
        ({"a": [0.5, 1]}, {"weights": [1]}, "one for each of the 2 rows"),
        ({"a": [0.5, 1]}, {"weights": [1, -1]}, "not negative"),
        ({"a": [0.5, 1]}, {"weights": [0.5, 0.5]}, "sum to the sample size"),
        ({"a": [0.5, 1, np.inf]}, {"weights": [0, 2, 1]}, "infinite in row 3"),
        (
            np.ma.masked_equal([[0.5, 9], [1, 2], [2, 9]], 9),
            {"incomplete": "drop"},
            "missing in 'x1'",
        ),
        ({"a": ["u", None, np.nan]}, {"incomplete": "drop"}, "missing in 'a'"),
        ({"a": [0.5, 1], "b": [2, 2]}, {"required": [("a", "b")]}, "constant column: a -> b"),
        (
            np.arange(100.0)[:, None] * [1e7, 2e7],
            {"score": jaxdag.BGe(standardize=False)},
            "lost to rounding",
        ),
    ],
)
def test_unusable_data_is_refused(data, settings, message):
    with pytest.raises(jaxdag.InputError, match=message):
        jaxdag.fit(data, **settings)


def test_a_series_of_weights_follows_its_labels():
    frame = pd.DataFrame({"a": [0.5, 1.5, 2.5]}, index=[2, 0, 1])
    assert as_dataset(frame, pd.Series([1, 2, 3])).weights.tolist() == [3, 1, 2]


RNG = np.random.default_rng(0)
X, CODES = RNG.normal(size=40), RNG.integers(0, 3, 40)
DAYS = pd.date_range("2020-01-30", periods=40)


@pytest.mark.parametrize(
    ("name", "column", "reason"),
    [
        ("who", [f"p{i}" for i in range(40)], "as an identifier does"),
        ("row", np.arange(40) + 7, "identifier"),
        ("patient_id", RNG.permutation(900)[:40], "identifier"),
        ("family", [*range(1, 31), *range(30, 38), "12A", "12A"], "'12A'"),
        ("when", DAYS, "dates"),
        ("when", DAYS.date, "dates"),
        ("when", DAYS.tz_localize("UTC"), "dates"),
        ("when", DAYS[CODES].strftime("%d.%m.%Y"), "dates"),
        ("when", DAYS[CODES].strftime("%b %d, %Y"), "dates"),
        ("when", DAYS[CODES].strftime("%Y-%m-%dT%H:%M:%S"), "dates"),
        ("notes", [None] * 40, "empty"),
    ],
)
def test_what_is_no_variable_is_left_out_with_its_gaps(name, column, reason):
    frame = pd.DataFrame({name: column, "x": X, "y": X**2})
    frame.loc[5, name] = None
    with pytest.warns(jaxdag.DataWarning, match=f"'{name}'.*{reason}.*left out") as caught:
        data = as_dataset(frame, interventions={"y": CODES == 0})
    assert caught[0].filename == __file__
    assert (data.names, data.values[:, 0].tolist()) == (("x", "y"), X.tolist())
    assert data.intervened.tolist() == [[False, code == 0] for code in CODES]


@pytest.mark.filterwarnings("error")
def test_measurements_are_not_taken_for_identifiers():
    columns = {
        "acid": RNG.permutation(900)[:40],
        "age": np.sort(RNG.integers(18, 60, 40)),
        "group_id": CODES,
        "wait": pd.to_timedelta(X, "s"),
    }
    assert as_dataset(columns).names == tuple(columns)
    assert as_dataset(np.c_[np.arange(40), X]).names == ("x0", "x1")


@pytest.mark.parametrize("gap", [None, np.nan, "", " ", "NA", "NaN", "*", "?"])
def test_incomplete_rows_go_with_their_weights_and_interventions(gap):
    frame = pd.DataFrame({"x": X, "kind": np.array(["u", "v", "w"])[CODES]}).astype(object)
    frame.loc[[3, 4], "x"], frame.loc[4:6, "kind"], frame.loc[3, "kind"] = gap, gap, "rare"
    kept, weights, mask = ~np.isin(range(40), [3, 4, 5, 6]), CODES + 1, np.c_[X > 0, X > 1]
    with pytest.warns(jaxdag.DataWarning, match=r"4 of the 40 rows .* 'kind' \(3\), 'x' \(2\)"):
        data = as_dataset(frame, weights, mask)
    assert data.values.tolist() == np.c_[X, CODES][kept].tolist()
    assert data.labels == (None, ("u", "v", "w"))
    assert (data.weights.tolist(), data.intervened.tolist()) == (
        weights[kept].tolist(),
        mask[kept].tolist(),
    )


def test_the_columns_that_the_error_names_are_enough_to_leave_out():
    frame = pd.DataFrame(RNG.normal(size=(40, 4)), columns=list("abcd"))
    frame.loc[:14, "a"] = frame.loc[15:30, "b"] = frame.loc[:2, "c"] = np.nan
    with pytest.raises(jaxdag.InputError, match=r"Only 9 of the 40 .* keep 25 rows .*--drop b\."):
        as_dataset(frame)
    with pytest.warns(jaxdag.DataWarning, match="15 of the 40"):
        assert as_dataset(jaxdag.read_table(frame, drop="b")).values.shape == (25, 3)


@pytest.mark.parametrize("numbers", [X, CODES, np.sort(RNG.integers(18, 60, 40))])
@pytest.mark.parametrize("typo", ["l", "1O", "1..2"])
def test_a_mistyped_number_is_named(numbers, typo):
    with pytest.raises(jaxdag.InputError, match=f"also '{typo}' in row 8"):
        as_dataset({"x": [*numbers[:7], typo, *numbers[8:]]})


def test_measurements_mostly_under_a_limit_are_not_levels():
    with pytest.raises(jaxdag.InputError, match="also '<0"):
        as_dataset({"x": [number if number > 0.3 else "<0.3" for number in X]})


def test_codes_beside_a_label_are_levels_with_a_warning():
    with pytest.warns(jaxdag.DataWarning, match="also '2\\+'.*categorical"):
        assert as_dataset({"x": np.array(["0", "1", "2+"])[CODES]}).labels == (("0", "1", "2+"),)


def test_case_is_folded_but_for_genotypes():
    data = as_dataset({"x": ["Yes", "no", "yes ", "YES", "No", "no", "Yes"]})
    assert (data.labels, data.values[:, 0].tolist()) == ((("no", "Yes"),), [1, 0, 1, 1, 0, 0, 1])
    for genotypes in [("AA", "Aa", "aa"), ("AABB", "AaBb", "aabb")]:
        with pytest.warns(jaxdag.DataWarning, match="differ only by case"):
            assert as_dataset({"x": np.array(genotypes)[CODES]}).labels == (genotypes,)


@pytest.mark.filterwarnings("error")
def test_overrides():
    columns = {"id": np.arange(40), "rating": CODES, "zip": 1000 + 7 * np.arange(40), "x": X}
    columns |= {"area": np.array(["NA", "EU", "AS"])[CODES], "y": np.where(CODES, X, -999)}
    settings = {"continuous": ["id", "rating"], "categorical": "zip", "not_missing": "NA"}
    table = jaxdag.read_table(columns, drop="x", **settings)
    with pytest.warns(jaxdag.DataWarning, match="'y' holds -999"):
        data = as_dataset(table)
    assert data.kinds == ("continuous", "continuous", "labelled", "labelled", "continuous")
    assert data.labels[2:4] == (tuple(columns["zip"]), ("AS", "EU", "NA"))
    assert table.columns()["kind"].tolist() == list(data.kinds)
    chosen = jaxdag.read_table(columns, columns=["y", "rating"], missing=-999).columns()
    assert chosen[["name", "missing"]].to_numpy().tolist() == [
        ["y", sum(CODES == 0)],
        ["rating", 0],
    ]
    assert chosen["mean"][0] == pytest.approx(X[CODES > 0].mean())
    series = jaxdag.lagged(jaxdag.read_table(columns, columns="rating", continuous="rating"))
    assert as_dataset(series).kinds == ("continuous", "continuous")
    with pytest.raises(jaxdag.InputError, match="Did you mean 'rating'"):
        jaxdag.read_table(columns, categorical="raiting")


@pytest.mark.filterwarnings("ignore::jaxdag.DataWarning")
def test_awkward_numbers_get_their_right_scores():
    x = np.round(gaussian(4, 30, seed=1) * 1024) / 1024  # The offset then rounds nothing.
    twins, wide = np.c_[x[:, :2], x[:, 0], x[:, 0] - 2 * x[:, 1]], gaussian(12, 5, seed=2)
    for given, plain in [(x + 1e9, x), (x * 1e-150, x), (twins, twins), (wide, wide)]:
        score = jaxdag.local_score(given, "x3", ["x0", "x1", "x2"])
        assert score == pytest.approx(brute.bge(plain, 3, (0, 1, 2)), abs=1e-6)


def test_distinct_rows_of_many_columns():
    rng = np.random.default_rng(1)
    codes = rng.integers(0, 5, (60, 70))[rng.integers(0, 60, 300)]
    codes[::2, -1] = 0
    columns, _, weights = as_dataset(codes).distinct_rows(np.ones(70, bool), np.ones(300))
    rows, counts = np.unique(codes, axis=0, return_counts=True)
    assert (columns.T.tolist(), weights.tolist()) == (rows.tolist(), counts.tolist())

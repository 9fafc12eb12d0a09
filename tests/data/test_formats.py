"""The files of other programs, and cells that could be misread in silence."""

import gzip
import io
import pickle
import sys
import warnings

import numpy as np
import pandas as pd
import pyarrow
import pyreadstat
import pytest
import rdata

import jaxdag
from jaxdag._data.dataset import as_dataset

RNG = np.random.default_rng(0)
X, NOISE = RNG.normal(size=(2, 60)).round(3)
CODES = pd.DataFrame({"x": X, "sex": np.arange(60) % 2 + 1.0, "health": np.arange(60) % 3 + 1.0})
LABELS = {"sex": {1: "male", 2: "female"}, "health": {1: "poor", 2: "fair", 3: "good", 9: "n/k"}}
SURVEY = CODES.assign(
    sex=pd.Categorical(CODES["sex"].map(LABELS["sex"]), ["male", "female"]),
    health=pd.Categorical(CODES["health"].map(LABELS["health"]), ["poor", "fair", "good"], True),
)


def quietly(data, **settings):
    with warnings.catch_warnings(action="error"):
        return as_dataset(jaxdag.read_table(data, **settings), keep_gaps=True)


def assert_same(found, expected):
    assert (found.names, found.kinds, found.labels) == (
        expected.names,
        expected.kinds,
        expected.labels,
    )
    np.testing.assert_allclose(found.values, expected.values)
    np.testing.assert_array_equal(found.gaps, expected.gaps)


def test_spss_keeps_its_labels_its_orders_and_its_missing_values(tmp_path):
    codes, expected = CODES.copy(), SURVEY.copy()
    codes.loc[3, "health"], codes.loc[4, "x"] = 9, -99
    expected.loc[3, "health"] = expected.loc[4, "x"] = np.nan
    for compress in False, True:
        pyreadstat.write_sav(
            codes,
            path := str(tmp_path / "survey"),
            variable_value_labels=LABELS,
            missing_ranges={"health": [9], "x": [-99]},
            variable_measure={"x": "scale", "sex": "nominal", "health": "ordinal"},
            compress=compress,
        )
        assert_same(quietly(path), quietly(expected))
    np.testing.assert_array_equal(
        jaxdag.read_table(path, continuous="health").data["health"][:3], [1, 2, 3]
    )


@pytest.mark.parametrize("version", [114, 118])
def test_stata_keeps_its_labels_and_a_partly_labelled_number_stays_one(version):
    codes = CODES.astype({"sex": int, "health": int}).assign(age=np.arange(60) * 7 % 59 + 18)
    codes.loc[3, "health"], labels = 9, LABELS | {"age": {76: "76 or over"}}
    codes.to_stata(file := io.BytesIO(), write_index=False, value_labels=labels, version=version)
    expected = SURVEY.assign(age=codes["age"], health=SURVEY["health"].mask(codes["health"] == 9))
    for missing in 9, "n/k":
        found = quietly(io.BytesIO(file.getvalue()), ordinal="health", missing=missing)
        assert_same(found, quietly(expected))


@pytest.mark.parametrize("write", ["write_xport", "write_por"])
def test_the_transport_files_of_sas_and_spss_are_read(write, tmp_path):
    table = CODES.assign(sex=CODES["sex"] - 1).rename(columns=str.upper)
    getattr(pyreadstat, write)(table, path := str(tmp_path / "table"))
    assert_same(quietly(path), quietly(table))


def test_r_files_are_read_and_a_workspace_with_two_tables_asks_which(tmp_path):
    table = SURVEY.assign(health=SURVEY["health"].cat.as_unordered())
    rdata.write_rds(tmp_path / "one", table)
    assert_same(quietly(tmp_path / "one"), quietly(table))
    rdata.write_rda(tmp_path / "two", {"codes": CODES, "note": "text", "survey": table})
    assert_same(quietly(tmp_path / "two", sheet="survey"), quietly(table))
    with pytest.raises(jaxdag.InputError, match=r"tables 'codes', 'survey'.*sheet='codes'"):
        jaxdag.read_table(tmp_path / "two")


def test_a_reader_that_is_not_installed_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(jaxdag.InputError, match="pip install pyreadstat"):
        jaxdag.read_table(io.BytesIO(b"$FL2@(#) SPSS DATA FILE"))


def feather(table):
    table.to_feather(file := io.BytesIO())
    return file.getvalue()


TEXTS = SURVEY.astype({"sex": str, "health": str}).assign(x=np.where(X > 1, np.nan, X))


@pytest.mark.parametrize(
    "data",
    [
        io.BytesIO(feather(TEXTS)),
        io.BytesIO(gzip.compress(TEXTS.to_json(orient="records", lines=True).encode())),
        *(
            io.StringIO(TEXTS.to_json(orient=x, indent=1))
            for x in ("records", "columns", "index", "split", "table")
        ),
        TEXTS.to_dict(),
        TEXTS.to_dict("records"),
        TEXTS.assign(x=pd.arrays.ArrowExtensionArray(pyarrow.array(TEXTS["x"].to_numpy()))),
    ],
)
def test_other_forms_of_one_table_read_the_same(data):
    assert_same(quietly(data), quietly(TEXTS))


@pytest.mark.parametrize(
    ("raw", "message"),
    [
        (pickle.dumps(CODES), "a Python pickle"),
        (b"\x89HDF\r\n\x1a\n\0\0", "an HDF5 file"),
        (b"SQLite format 3\0\0", "an SQLite database"),
        (b"% Weather\n@RELATION weather\n@attribute a real\n", "an ARFF file"),
        (CODES.to_html().encode(), "an HTML or XML document"),
        (feather(CODES)[:300], "damaged or cut short"),
        (b"<stata_dta><header>", "damaged or cut short"),
        (b'{"a": 1, "b": 2}\n{"a": 3, "b"', "is JSON, but no table"),
        (b'{"a": 1, "b": [2]}\n{"a": 3, "b": [4]}', "'b' .* holds lists"),
    ],
    ids=lambda case: case if isinstance(case, str) else "",
)
def test_a_refusal_names_the_format(raw, message):
    with pytest.raises(jaxdag.InputError, match=message):
        jaxdag.read_table(io.BytesIO(raw))


def csv(*cells):
    """A column `a` that repeats the cells, beside a measurement."""
    return io.StringIO(pd.DataFrame({"a": np.resize(cells, 60), "x": X}).to_csv(index=False))


@pytest.mark.parametrize(
    ("cells", "levels"),
    [
        (["250.1", "250.10", "008.45"], ("008.45", "250.1", "250.10")),
        (["01", "1", ""], ("01", "1")),
        (["01234", "90210"], ("01234", "90210")),
        (["1.0", "1", "2.0", "10.0"], (1, 2, 10)),
    ],
)
def test_codes_that_are_named_categorical_keep_their_text(cells, levels):
    assert quietly(csv(*cells), categorical="a").labels[0] == levels


def test_codes_that_merge_get_a_warning_and_are_not_guessed_in_new_rows():
    cells = "250.1", "250.10", "008.45"
    with pytest.warns(jaxdag.DataWarning, match=r"250\.1 and 250\.10 are read as one number"):
        jaxdag.read_table(csv(*cells))
    post = jaxdag.fit(jaxdag.read_table(csv(*cells), categorical="a"))
    assert post.predict(1, do={"a": 8.45})["a"][0] == "008.45"
    with pytest.raises(jaxdag.InputError, match=r"could be the level '250\.1' or '250\.10'"):
        post.predict(1, do={"a": 250.1})


@pytest.mark.parametrize(
    "cells",
    [
        ("Marker10", "Marker11"),
        ("Decile 10", "Decile 20"),
        ("(1)", "(2)", "(3)"),
        ("Junior 12", "Novice 10"),
    ],
)
def test_labels_are_not_taken_for_dates_or_debts(cells):
    assert quietly(csv(*cells)).labels[0] == cells


def test_dates_and_debts_still_are():
    with pytest.warns(jaxdag.DataWarning, match="holds dates"):
        assert as_dataset(csv("March 2020", "3 Sept 2021", "Dec-21", "1 octobre 2020")).names == (
            "x",
        )
    assert set(quietly(csv("(100)", "(137)")).values[:, 0]) == {-100, -137}
    assert set(quietly(csv("(1)", "(3)"), continuous="a").values[:, 0]) == {-1, -3}
    assert set(quietly(csv("(1)", "2", "(3)")).values[:, 0]) == {-1, 2, -3}


def test_a_tiny_number_keeps_its_digits():
    found = jaxdag.read_table(csv("0.000000000000000001257", "0.5")).data["a"][0]
    assert found == 1.257e-18


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (np.r_[[-999] * 3, X[3:]], r"holds -999 in 3 of its rows.*missing=\[-999\]"),
        (np.r_[[98, 99] * 6, np.arange(48) % 5 + 1], "holds 98, 99 in 12 of its rows"),
        (np.r_[9999.9, 20 + X[1:]], "holds 9999.9 in 1 of its rows"),
        (np.r_[170 + 8 * X[:40], 1720, 170 + 8 * X[41:]], "holds 1720 in row 41, far beyond"),
    ],
)
def test_codes_for_missing_values_and_wild_values_get_a_warning(column, message):
    table = pd.DataFrame({"a": column, "x": NOISE})
    with pytest.warns(jaxdag.DataWarning, match=f"'a' {message}"):
        as_dataset(table)
    quietly(table, continuous="a")


@pytest.mark.parametrize(
    "column", [RNG.integers(18, 100, 60), np.sign(X), np.exp(X), np.r_[99, 80 + 9 * X[1:]]]
)
def test_ordinary_numbers_get_none(column):
    quietly(pd.DataFrame({"a": column, "x": NOISE}))


@pytest.mark.parametrize("learn", [jaxdag.fit, jaxdag.find_map, jaxdag.fit_ancestral])
def test_knowledge_of_a_column_that_is_left_out_is_ignored_with_a_warning(learn):
    table = pd.DataFrame({"id": range(60), "x": X, "y": X + NOISE, "z": NOISE})
    known = {"tiers": [["id", "x"], ["z", "y"]], "forbidden": [("id", "y")]}
    with pytest.warns(jaxdag.DataWarning) as caught:
        found = learn(jaxdag.read_table(table, drop="z"), **known)
    assert any("names 'id', 'z', left out" in str(warning.message) for warning in caught)
    assert set(found.to_networkx().edges) == {("x", "y")}
    with pytest.raises(jaxdag.InputError, match="'idd', which is not a column"):
        learn(table[["x", "y"]], forbidden=[("idd", "y")])


def test_weights_beyond_the_precision_are_refused():
    for table, weight in (SURVEY, 1e13), (SURVEY, 1e308), (CODES[["x"]], 1e300):
        with pytest.raises(jaxdag.InputError, match="lost to rounding"):
            jaxdag.fit(table, weights=np.full(60, weight))


def test_a_covariance_file_has_no_categories():
    with pytest.raises(jaxdag.InputError, match="all its variables are continuous"):
        jaxdag.read_table(io.StringIO("50\na b\n1\n0.5 1\n"), categorical="a")

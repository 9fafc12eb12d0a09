"""Every way to save one table gives that table."""

import bz2
import csv
import gzip
import io
import lzma
import unicodedata
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest

import jaxdag
from jaxdag._data.dataset import as_dataset

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "größe": RNG.normal(0, 3, 24).round(2),
        "income": RNG.integers(500, 3_000_000, 24),
        "smoker": RNG.choice(["Yes", "No"], 24),
        "kind": RNG.choice(["None", "big"], 24),
        "count": RNG.integers(0, 3, 24),
    }
)
CLEAN = TABLE.to_csv(index=False)
EUROPEAN = TABLE.to_csv(index=False, sep=";", decimal=",")
HEADER, BODY = CLEAN.split("\n", 1)


def written(separator=",", **formats):
    columns = {name: TABLE[name].map(formatter) for name, formatter in formats.items()}
    return TABLE.assign(**columns).to_csv(index=False, sep=separator)


def grouped(mark):
    return lambda number: f"{number:,}".replace(",", mark)


def comma(number):
    return str(number).replace(".", ",")


def workbook(**sheets):
    with pd.ExcelWriter(file := io.BytesIO(), engine="openpyxl") as writer:
        for name, (frame, settings) in sheets.items():
            frame.to_excel(writer, sheet_name=name, **settings)
    return file.getvalue()


def zipped(**members):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return file.getvalue()


def r_table():
    text = TABLE.set_axis(map(str, range(1, 25))).to_csv(sep=" ", quoting=csv.QUOTE_NONNUMERIC)
    return text.removeprefix('"" ')


FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-32"]},
    **{name: CLEAN.encode(name) for name in ["utf-16-le", "utf-16-be"]},
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "mac lines": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN[:-1],
    **{f"separator {mark!r}": CLEAN.replace(",", mark) for mark in ["\t", ";", "|", " ", " , "]},
    "aligned": TABLE.to_string(index=False),
    "printed with its index": TABLE.to_string(),
    "declared separator": "sep=;\n" + EUROPEAN,
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "decimal commas and spaces": EUROPEAN.replace(";", " "),
    "quoted decimal commas": written(größe=comma),
    "thousands commas": written(income=grouped(",")),
    "thousands points": written(";", income=grouped("."), größe=comma),
    "thousands spaces": written(";", income=grouped("\N{NARROW NO-BREAK SPACE}"), größe=comma),
    "thousands apostrophes": written(income=grouped("'")),
    "currency": written(income="${:,.2f}".format),
    "percent": written(größe=lambda number: f"{round(100 * number)}%"),
    "accountants": written(größe=lambda number: f"({-number})" if number < 0 else number),
    "trailing minus": written(größe=lambda number: f"{-number}-" if number < 0 else number),
    "minus signs": CLEAN.replace("-", "\N{MINUS SIGN}"),
    "all quoted": TABLE.to_csv(index=False, quoting=csv.QUOTE_ALL),
    "title": "Our survey\n" + CLEAN,
    "title with a comma": "Survey, spring 2020\n" + CLEAN,
    "padded titles": "Survey,,,,\nBy:,us,,,\n,,,,\n" + CLEAN,
    "title over spaces": "A survey of our town in the spring\n" + CLEAN.replace(",", " "),
    "title over decimal commas": "Umfrage, 2020\n\n" + EUROPEAN,
    "comments": f"# made by a, b, c, d, e\n{HEADER}\n{BODY}# end\n",
    "numpy header": "# " + CLEAN.replace(",", " "),
    "empty rows": f"\n\n{HEADER}\n\n" + BODY.replace("\n", "\n,,,,\n", 3) + " \n,,,,\n\n",
    "empty columns": "".join(f",{line.replace(',', ',,', 1)},\n" for line in CLEAN.splitlines()),
    "separator after each row": f"{HEADER}\n" + BODY.replace("\n", ",\n"),
    "repeated header": CLEAN.replace(BODY.split("\n")[9], HEADER + "\n" + BODY.split("\n")[9]),
    "pandas index": TABLE.to_csv(),
    "write.csv": TABLE.set_axis([f"r{i}" for i in range(24)]).to_csv(quoting=csv.QUOTE_NONNUMERIC),
    "write.table": r_table(),
    "stray spaces": CLEAN.replace(",", " ,\N{NO-BREAK SPACE}").replace("\n", " \n"),
    "mixed case": CLEAN.replace("Yes", "yes", 2).replace("Yes", "YES", 2).replace("No,", "no,", 1),
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip of utf-16": gzip.compress(EUROPEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(table=CLEAN),
    "parquet": TABLE.to_parquet(),
    "xlsx": workbook(data=(TABLE, {"index": False})),
    "xlsx with margins and notes": workbook(
        notes=(pd.DataFrame({"Read me": ["a", "b", "c"]}), {"index": False}),
        data=(TABLE, {"startrow": 3, "startcol": 2}),
    ),
    "xlsx of text": workbook(data=(TABLE.assign(größe=TABLE["größe"].map(comma)), {})),
}

NOTED_FORMS = {
    "cp1252": (CLEAN.encode("cp1252"), "read as cp1252, which gives 'größe'"),
    "units": (f"{HEADER}\ncm,EUR,,,\n{BODY}", "Line 2 .* units"),
    "total": (CLEAN + "Total,99,,,7\n", "'Total' at the end"),
    "summaries": (CLEAN + "Mean (n=9),1,,,7\nSD,2,,,1\nSource: clinic,2024\n", "'SD', 'Source"),
    "source": (CLEAN + "\nSource: our own survey\n", "footer"),
}


@pytest.fixture
def save(tmp_path):
    def write(content):
        (path := tmp_path / "table").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return path

    return write


def assert_is_the_table(source, names=tuple(TABLE)):
    data = as_dataset(source)
    assert data.names == names
    assert data.kinds == ("continuous", "continuous", "labelled", "labelled", "coded")
    assert data.labels == (None, None, ("No", "Yes"), ("big", "None"), None)
    expected = TABLE.assign(smoker=TABLE["smoker"] == "Yes", kind=TABLE["kind"] == "None")
    np.testing.assert_allclose(data.values, expected.to_numpy(float), rtol=1e-14)


@pytest.mark.filterwarnings("error::jaxdag.DataWarning")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_alike(save, form):
    assert_is_the_table(save(FORMS[form]))


@pytest.mark.parametrize("form", NOTED_FORMS)
def test_a_guess_comes_with_a_warning(save, form):
    content, message = NOTED_FORMS[form]
    with pytest.warns(jaxdag.DataWarning, match=message):
        assert_is_the_table(save(content))


@pytest.mark.parametrize("text", [CLEAN, EUROPEAN, CLEAN.replace(",", " ")])
def test_no_header_loses_no_row(save, text):
    with pytest.warns(jaxdag.DataWarning, match="looks like data.*--header"):
        assert_is_the_table(save(text.split("\n", 1)[1]), ("x0", "x1", "x2", "x3", "x4"))


def test_open_files():
    assert_is_the_table(io.StringIO(EUROPEAN))
    assert_is_the_table(io.BytesIO(FORMS["parquet"]))


@pytest.mark.parametrize(
    ("encoding", "names"),
    [("cp1251", ("возраст", "давление крови")), ("cp932", ("年齢です", "血圧の値"))],
)
def test_other_scripts(save, encoding, names):
    path = save(f"{','.join(names)}\n1.5,2\n2.5,3\n".encode(encoding))
    with pytest.warns(jaxdag.DataWarning, match="--encoding"):
        assert as_dataset(path).values.tolist() == [[1.5, 2], [2.5, 3]]
    assert tuple(jaxdag.read_table(path, encoding=encoding).data) == names


@pytest.mark.parametrize("seed", range(40))
def test_random_tables_in_random_layouts(save, seed):
    rng = np.random.default_rng(seed)
    rows, makers = (
        rng.integers(12, 40),
        [
            lambda: rng.normal(0, 10.0 ** rng.integers(-1, 5), rows).round(rng.choice([1, 2, 4])),
            lambda: rng.permutation(np.arange(rows) % 3) * 2,
            lambda: rng.permutation(np.resize(["low", "high", "very high"], rows)),
        ],
    )
    frame = pd.DataFrame({f"v {v}": rng.choice(makers)() for v in range(rng.integers(2, 7))})
    separator, header, index = rng.choice([*",;\t| "]), rng.random() < 0.7, rng.random() < 0.3
    settings = {"sep": str(separator), "decimal": str(rng.choice([*".,"])), "header": header}
    text = frame.to_csv(index=index and header, **settings)
    with warnings.catch_warnings(action="ignore" if not header else "error"):
        data = as_dataset(save(rng.choice(["", "Results\n", "\nResults\n\n"]) + text))
    assert data.names == (tuple(frame) if header else tuple(f"x{v}" for v in range(frame.shape[1])))
    np.testing.assert_allclose(data.values, as_dataset(frame).values)


@pytest.mark.parametrize(
    ("content", "flag", "settings", "rows"),
    [
        ("a;b\n1,234;1\n2,500;2\n", "--decimal", {"decimal": ","}, [[1.234, 1], [2.5, 2]]),
        ("a\tb\n1,234\t1\n2,500\t2\n", "--decimal", {"decimal": "."}, [[1234, 1], [2500, 2]]),
        ("a;b\n1.234;1\n950;2\n", "--decimal", {"decimal": ","}, [[1234, 1], [950, 2]]),
        ("0,1\n" + "0,1\n1,0\n" * 2, "--header", {"header": True}, [[0, 1], [1, 0]] * 2),
        (
            workbook(u=(TABLE, {}), v=(pd.DataFrame({"a": [1, 3], "b": [2.125, 4]}), {})),
            "--sheet",
            {"sheet": "v"},
            [[1, 2.125], [3, 4]],
        ),
    ],
    ids=range(5),
)
def test_an_ambiguous_file_names_the_option_that_settles_it(save, content, flag, settings, rows):
    with pytest.raises(jaxdag.InputError, match=flag):
        as_dataset(save(content))
    assert as_dataset(jaxdag.read_table(save(content), **settings)).values.tolist() == rows


def test_names_that_are_numbers(save):
    frame = pd.DataFrame(RNG.normal(size=(9, 3)))
    for names in [("0", "1", "2"), ("2019", "2020", "2021"), ("age", "17", "4")]:
        for index in [False, True]:
            data = as_dataset(save(frame.set_axis(names, axis=1).to_csv(index=index)))
            assert (data.names, len(data.values)) == (names, 9)


def test_a_late_oddity_is_still_seen(save):
    text = "a,b\n" + "0.5,1\n1.5,2\n" * 1000
    assert as_dataset(save(text + '"1,234.5",1\n')).values[-1].tolist() == [1234.5, 1]
    for last, message in [("1.O,1", "'1.O' in row 2001"), ("1,5,1", "line 2002, saw 3")]:
        with pytest.raises(jaxdag.InputError, match=message):
            as_dataset(save(text + last))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "0 rows"),
        ("a,a\n1,2\n", "More than one column is named 'a'"),
        ("a,b\n1,2\n1,2,3\n2,3\n", "Column 3 .* on line 3 but no name"),
        ('a,b\n1,2\n"3,4\n5,6\n', "close every quote"),
        ("a\n1.5\n2.5\n3.O\n", "holds numbers, but also '3.O' in row 3"),
        ('a,b\n1.5,1\n2.5,1\n"3,5",2\n', "also '3,5' in row 3"),
        ("a\n1\ninf\n", "infinite in row 2"),
        (bytes(range(256)), "not text"),
        (FORMS["gzip"][:-20], "damaged"),
        (FORMS["parquet"][:-20], "damaged"),
        (FORMS["xlsx"][:-20], "damaged"),
        (zipped(a=CLEAN, b=CLEAN), "several files"),
        (TABLE.cov(numeric_only=True).to_csv(), "--sample-size"),
    ],
    ids=lambda given: given[:20] if isinstance(given, str) else "bytes",
)
def test_broken_files_are_refused(save, content, message):
    with pytest.raises(jaxdag.InputError, match=message):
        as_dataset(save(content))


def test_the_tables_as_found(reference):
    shapes = {
        "algerian": (244, 15), "auto-mpg": (392, 8), "bridges": (70, 12), "college": (10318, 5),
        "crx": (653, 16), "depression": (120, 78), "galton": (898, 4), "hitters": (263, 20),
        "residential": (372, 109), "uscrime": (47, 14),
    }  # fmt: skip
    found = reference / "as-found"
    for name, shape in shapes.items():
        with warnings.catch_warnings(action="ignore", category=jaxdag.DataWarning):
            assert as_dataset(next(found.glob(f"{name}*"))).values.shape == shape
    assert jaxdag.read_table(found / "spartina.cov.txt").sample_size == 45
    with pytest.raises(jaxdag.InputError, match="values are missing"):
        jaxdag.fit(next(found.glob("cystic*")), incomplete="drop")


def test_a_footer_is_known_by_its_sums_and_can_be_overruled():
    text = "a,b\n" + "".join(f"{k}.5,{k * k}\n" for k in range(6)) + "\n18,55\n"
    with pytest.warns(jaxdag.DataWarning, match="'a sum' at the end"):
        assert len(jaxdag.read_table(io.BytesIO(gzip.compress(text.encode()))).data) == 6
    rows = [len(jaxdag.read_table(io.StringIO(text), skip_footer=k).data) for k in (0, 1, 3)]
    assert rows == [7, 6, 5]
    assert len(jaxdag.read_table(io.StringIO("state,x\nNY,1.5\nCA,2.5\nSD,3.5\n")).data) == 3


def test_codes_for_gaps_follow_the_decimal_mark_and_lost_measurements_are_reported():
    with pytest.warns(jaxdag.DataWarning, match="holds fractions"):
        table = jaxdag.read_table(io.StringIO(";x\n0,5;-99,90\n1,5;2,5\n"), missing="-99,9")
    assert table.data["x"].isna().tolist() == [True, False]

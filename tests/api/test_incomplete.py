"""What each entry point does with rows that have gaps, and what it says of them."""

import numpy as np
import pandas as pd
import pytest

import jaxdag
from jaxdag._api import problem
from jaxdag._cli import main
from jaxdag._data.dataset import as_dataset
from tests.helpers import clinic, linear

RNG = np.random.default_rng(0)
TRUTH = np.array([[0, 0, 1, 0], [0, 0, 1, 0], [0, 0, 0, 1], [0, 0, 0, 0]])
FULL = pd.DataFrame(linear(TRUTH, 300, seed=0), columns=list("abcd"))
NO_ROW_COMPLETE = FULL.mask(np.arange(300)[:, None] % 4 == np.arange(4))
SELECTED = FULL.assign(d=FULL["d"].mask(FULL["c"] > 1))


@pytest.mark.filterwarnings("error")
def test_every_entry_point_uses_a_table_with_no_complete_row():
    post = jaxdag.fit(NO_ROW_COMPLETE, tolerance=0.05)
    np.testing.assert_array_equal(post.median_graph(), TRUTH)
    assert "300 rows" in post.summary()
    assert "Missing values: 300 in 300 rows" in post.summary()
    assert "missing at random" in jaxdag.read_table(NO_ROW_COMPLETE).summary()
    best = jaxdag.find_map(NO_ROW_COMPLETE)
    np.testing.assert_array_equal(best.adjacency, TRUTH)
    assert (best.converged, best.optimal) == (True, False)
    links = np.asarray(jaxdag.fit_ancestral(NO_ROW_COMPLETE).marks) != 0
    np.testing.assert_array_equal(links, TRUTH + TRUTH.T)
    table = jaxdag.study([(NO_ROW_COMPLETE, TRUTH), (FULL, TRUTH)], tolerance=0.05)
    assert table["shd"].tolist() == [0, 0]


def test_a_saved_result_answers_as_before(tmp_path):
    table = clinic(150, seed=0).astype({"treated": object})
    gapped = table.mask(np.random.default_rng(1).random(table.shape) < 0.05)
    post = jaxdag.fit(gapped, tiers=[[name] for name in table], tolerance=0.1)
    post.save(tmp_path / "post")
    again = jaxdag.load(tmp_path / "post")
    assert again.summary() == post.summary()
    for ask in [
        lambda p: p.effects("treated", count=50).table(),
        lambda p: p.impute(gapped, count=2)[1],
        lambda p: p.predict(20),
    ]:
        pd.testing.assert_frame_equal(ask(post), ask(again))
    completed = post.impute(gapped, count=1)[0]
    assert completed.notna().all(axis=None)
    assert ((completed.astype(object) == gapped.astype(object)) | gapped.isna()).all(axis=None)


@pytest.mark.parametrize(
    "settings", [{"incomplete": "drop"}, {"score": "bic"}, {"method": "exact"}]
)
def test_rows_are_dropped_on_request_or_by_need_with_a_word_on_how_they_differ(settings):
    with pytest.warns(jaxdag.DataWarning, match=r"differ from the rest.*the mean of 'c' is 1.9"):
        post = jaxdag.fit(SELECTED, **settings)
    expected = jaxdag.fit(SELECTED.dropna(), **settings)
    np.testing.assert_array_equal(post.edge_probabilities(), expected.edge_probabilities())
    with pytest.raises(jaxdag.InputError, match=r"Only 0 of the 300 rows.*fit uses such rows"):
        jaxdag.fit(NO_ROW_COMPLETE, **settings)


def test_rows_that_are_lost_by_chance_are_seldom_said_to_differ():
    table, rng = clinic(200, seed=0), np.random.default_rng(0)
    tables = [table.assign(age=table["age"].mask(rng.random(200) < 0.1)) for _ in range(100)]
    with pytest.warns(jaxdag.DataWarning) as caught:
        list(map(as_dataset, tables))
    assert sum("do not differ" in str(warning.message) for warning in caught) >= 96


@pytest.mark.parametrize(
    ("table", "interventions", "message", "shape"),
    [
        (FULL.assign(d=FULL["d"][:4]), None, "'d' has a value in only 4 of the 300", (300, 3)),
        (FULL[2:].reindex(range(300)), None, "2 of the 300 rows are empty", (298, 4)),
        (
            FULL.assign(a=FULL["a"][:150], b=FULL["b"][150:]),
            None,
            "together: 'a' with 'b'",
            (300, 4),
        ),
        (NO_ROW_COMPLETE, {"a": np.arange(300) < 8}, "2 of .* that were set are missing", (298, 4)),
    ],
)
def test_awkward_gaps_get_a_message(table, interventions, message, shape):
    with pytest.warns(jaxdag.DataWarning, match=message):
        assert as_dataset(table, None, interventions, keep_gaps=True).values.shape == shape


def test_too_many_incomplete_rows_are_dropped_with_a_warning(monkeypatch):
    monkeypatch.setattr(problem, "_MOST_INCOMPLETE_CELLS", 100)
    with pytest.warns(jaxdag.DataWarning) as caught:
        assert jaxdag.fit(SELECTED).diagnostics.method == "exact"
    assert "summed out of 100 at most" in str(caught[0].message)
    with pytest.raises(jaxdag.InputError, match=r"incomplete.*'drop'"):
        jaxdag.fit(SELECTED, incomplete="omit")


def test_the_command_has_both_ways(tmp_path, capsys):
    SELECTED.to_csv(file := tmp_path / "data.csv", index=False)
    for flags, text in (
        ([], "300 rows"),
        (["--incomplete", "drop"], f"{len(SELECTED.dropna())} rows"),
    ):
        out = str(tmp_path / text)
        assert main(["map", str(file), "--out", f"{out} map", *flags]) == 0
        assert (
            main(
                ["fit", str(file), "--tolerance", "0.1", "--figures", "none", "--out", out, *flags]
            )
            == 0
        )
        assert f"score on {text}" in capsys.readouterr().out

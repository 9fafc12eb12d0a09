import numpy as np
import pandas as pd
import pytest

import jaxdag

SIZES = ["small", "large", "medium", "small", None, "large"]


def levels_of(table, name):
    assert table.data[name].cat.ordered
    return table.data[name].cat.categories.tolist()


@pytest.mark.parametrize("cells", [[10, 9, 2, 9], [10.0, 9.0, 2.0, np.nan], ["10", "9", "2", "9"]])
def test_numbers_have_their_own_order(cells):
    table = jaxdag.read_table({"x": cells}, ordinal="x")
    assert levels_of(table, "x") == [2, 9, 10]
    assert table.columns()["kind"].tolist() == ["ordinal"]


def test_a_dict_gives_the_order_and_levels_that_have_no_rows():
    order = {"size": ["Small", "medium", "large", "huge"], "mark": list("12345")}
    table = jaxdag.read_table({"size": SIZES, "mark": [1, 2, 4, 4, 2, 1]}, ordinal=order)
    assert levels_of(table, "size") == ["small", "medium", "large", "huge"]
    assert levels_of(table, "mark") == [1, 2, 3, 4, 5]
    assert table.data["size"].tolist()[:4] == SIZES[:4]
    assert "small, medium, large, huge" in table.summary()


def test_an_ordered_categorical_keeps_its_order_also_under_lags():
    column = pd.Categorical(["b", "a", "c"] * 9, ["c", "a", "b"], ordered=True)
    assert levels_of(jaxdag.read_table({"x": column}, ordinal="x"), "x") == ["c", "a", "b"]
    assert levels_of(jaxdag.lagged({"x": column}), "x[t-1]") == ["c", "a", "b"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"ordinal": "size"}, "order is not known.*--ordinal size="),
        (
            {"ordinal": {"size": ["small", "large"]}},
            "holds 'medium', which its ordinal levels lack",
        ),
        ({"ordinal": {"size": ["small", "medium", "large", "Small"]}}, "repeats a level"),
        ({"ordinal": "size", "categorical": "size"}, "both categorical and ordinal"),
        ({"ordinal": "sise"}, "Did you mean 'size'"),
    ],
)
def test_an_order_is_never_guessed(settings, message):
    with pytest.raises(jaxdag.InputError, match=message):
        jaxdag.read_table({"size": SIZES}, **settings)

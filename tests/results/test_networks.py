"""Known DAGs and known parameters: each row's density, effects, and exports to other programs."""

import numpy as np
import pandas as pd
import pytest
from pgmpy.readwrite import BIFReader

import jaxdag
from tests import brute
from tests.helpers import CLINIC_DAG, categorical, clinic, gaussian

DAG = np.array([[0, 1, 1], [0, 0, 1], [0, 0, 0]], bool)
CODES = categorical([2, 3, 4], 200, seed=0)
LEVELS = [["no", "yes"], ["a b", "a_b", "c,d"], list("pqrs")]
LABELLED = pd.DataFrame(
    {
        name: pd.Categorical.from_codes(codes, levels)
        for name, codes, levels in zip(["x", "y {1}", "z"], CODES.T, LEVELS, strict=True)
    }
)


def mean_table():
    counts = np.full((2, 3, 4), 1 / 24)
    np.add.at(counts, tuple(CODES.T), 1)
    return counts / counts.sum(axis=2, keepdims=True)


def test_a_row_under_a_given_dag_has_the_ratio_of_two_marginal_likelihoods():
    x, score = gaussian(3, 31, seed=0), jaxdag.BGe(standardize=False)
    dag = DAG & ~np.eye(3, k=2, dtype=bool)
    found = jaxdag.draw_parameters(dag, x[:30], score=score).log_predictive_density(x[30:])
    whole, first = (
        sum(brute.bge(rows, v, np.flatnonzero(dag[:, v]), standardize=False) for v in range(3))
        for rows in (x, x[:30])
    )
    assert found == pytest.approx([whole - first])


def test_effects_of_given_coefficients_sum_over_the_open_paths():
    slopes = pd.DataFrame([[0, 0, 0], [3, 0, 0], [5, 2, 0]], list("cba"), list("cba"))
    assert jaxdag.total_effects(slopes).tolist() == [[0, 0, 0], [3, 0, 0], [11, 2, 0]]
    assert jaxdag.total_effects(np.eye(3) - slopes, joint=["a", "b"])[:, 0].tolist() == [0, 3, 5]
    assert slopes.loc["a", "b"] == 2
    with pytest.raises(jaxdag.InputError, match="cycle"):
        jaxdag.total_effects(slopes + slopes.T)


def test_pgmpy_gets_the_mean_tables_directly_and_through_bif(tmp_path):
    parameters = jaxdag.draw_parameters(DAG, LABELLED)
    network = parameters.to_pgmpy()
    assert network.check_model()
    table = network.get_cpds("z")
    assert table.variables == ["z", "x", "y {1}"]
    assert list(table.state_names.values()) == LEVELS
    np.testing.assert_allclose(np.moveaxis(table.values, 0, 2), mean_table())

    assert parameters.to_bif(tmp_path / "net.bif") == (tmp_path / "net.bif").read_text()
    table = BIFReader(tmp_path / "net.bif").get_model().get_cpds("z")
    assert table.state_names["y__1_"] == ["a_b_2", "a_b", "c_d"]
    np.testing.assert_allclose(np.moveaxis(table.values, 0, 2), mean_table())


def test_an_ordinal_regression_is_exported_as_its_table():
    data = clinic(3000, seed=0)[["treated", "grade"]]
    table = jaxdag.draw_parameters(DAG[:2, :2], data).to_pgmpy().get_cpds("grade")
    observed = pd.crosstab(data["grade"], data["treated"], normalize="columns")
    np.testing.assert_allclose(table.values, observed, atol=0.03)


def test_pgmpy_gets_a_linear_network_in_the_units_of_the_data():
    data = pd.DataFrame(5 * gaussian(3, 5000, seed=1, density=1) + 7, columns=list("abc"))
    equation = jaxdag.draw_parameters(DAG, data).to_pgmpy().get_cpds("c")
    slopes, squares, *_ = np.linalg.lstsq(np.c_[np.ones(5000), data[["a", "b"]]], data["c"])
    assert equation.evidence == ["a", "b"]
    np.testing.assert_allclose(equation.beta, slopes, atol=0.01)
    assert equation.std == pytest.approx(np.sqrt(squares[0] / 5000), rel=0.01)


def test_networks_that_another_program_cannot_hold_are_refused():
    mixed = jaxdag.draw_parameters(CLINIC_DAG, clinic(200, seed=0), count=2)
    for export in (mixed.to_pgmpy, mixed.to_bif):
        with pytest.raises(jaxdag.InputError, match="continuous 'age'"):
            export()
    with pytest.raises(jaxdag.InputError, match="best_dag"):
        jaxdag.draw_parameters([DAG, DAG.T], LABELLED).to_bif()

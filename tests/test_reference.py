"""Against what other programs computed. benchmarks/fits.py adds arth150 and more seeds."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import jaxdag
from benchmarks.ancestral import accuracy, reference_cases
from benchmarks.cases import EXACT, load
from benchmarks.trust import DENSE


def test_local_scores(reference):
    checked = 0
    for entry in json.loads((reference / "scores" / "local.json").read_text()):
        data, settings = pd.read_csv(reference / "data" / f"{entry['data']}.csv"), entry["settings"]
        numbers = re.findall(r"(alpha_mu|alpha_w|ess)=([\d.]+)", settings)
        given = {name: float(value) for name, value in numbers}
        if entry["score"] == "bge":
            score = jaxdag.BGe(standardize="standardised" in settings, **given)
        elif entry["score"] == "dag_wishart":
            score = jaxdag.DAGWishart(a=data.shape[1], U=1 / len(data))
        else:
            score = jaxdag.BDeu(**given) if entry["score"] == "bdeu" else entry["score"]
        weights = 1 + np.arange(len(data)) % 3 / 2 if "weight" in settings else None
        for family in entry["families"]:
            ours = jaxdag.local_score(
                data, family["node"], family["parents"], score=score, weights=weights
            )
            assert ours == pytest.approx(family["log_score"], abs=1e-6, rel=0), (settings, family)
            checked += 1
    assert checked > 200


@pytest.mark.parametrize("name", EXACT)
def test_edge_probabilities(reference, name):
    case = load(reference, name)
    posterior = jaxdag.fit(case.data, **case.settings)
    errors = np.abs(np.asarray(posterior.edge_probabilities()) - case.edges)
    assert posterior.diagnostics.converged
    assert errors.max() <= (0.04 if name == "alarm" else 0.03)
    # The answer for alarm is itself sampled, with standard errors of up to 0.006.
    spread = np.hypot(posterior.diagnostics.mcse, 0.006 if name == "alarm" else 0.001)
    assert (errors <= 4 * spread + posterior.diagnostics.outside).all()


@pytest.mark.parametrize(
    "name",
    [name if name == "e40" else pytest.param(name, marks=pytest.mark.slow) for name in DENSE],
)
def test_dense_graphs(reference, name):
    data = pd.read_csv(reference / "dense" / f"{name}.csv.gz")
    assert jaxdag.find_map(data).log_score > DENSE[name] - 0.1
    diagnostics = jaxdag.fit(data).diagnostics
    assert diagnostics.converged
    assert diagnostics.best_drawn_score > DENSE[name] - 2


@pytest.mark.slow
def test_a_hundred_variables(reference):
    case = load(reference, "gsim")
    posterior = jaxdag.fit(case.data)
    assert posterior.diagnostics.converged
    assert jaxdag.compare(posterior, case.truth).shd <= 5


@pytest.mark.parametrize(
    "name",
    ["asia", "sachs", "boston", "zoo", "leukemia", pytest.param("child", marks=pytest.mark.slow)],
)
def test_exact_edge_probabilities(reference, name):
    case = load(reference, name)
    edges = jaxdag.fit(case.data, score=case.settings["score"], method="exact").edge_probabilities()
    np.testing.assert_allclose(edges, case.edges, atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("name", "method", "error"),
    [
        *(
            (name, method, 0.03)
            for name in ("asia", "sachs")
            for method in ("partition", "structure")
        ),
        pytest.param("boston", "partition", 0.05, marks=pytest.mark.slow),
    ],
)
def test_the_papers_samplers(reference, name, method, error):
    case = load(reference, name)
    posterior = jaxdag.fit(case.data, **case.settings | {"method": method}, tolerance=error / 3)
    assert posterior.diagnostics.converged
    np.testing.assert_allclose(posterior.edge_probabilities(), case.edges, atol=error, rtol=0)


@pytest.mark.parametrize("name", ["boston", "zoo", "leukemia"])
def test_the_search_finds_the_exact_optimum(reference, name):
    case = load(reference, name)
    model = {"prior": "uniform", "score": case.settings["score"]}
    exact, found = (jaxdag.find_map(case.data, method=m, **model) for m in ("exact", "order"))
    assert found.log_score == pytest.approx(exact.log_score, abs=1e-6)


@pytest.mark.parametrize(("name", "bidag"), [("gsim", -63267.29), ("arth150", -52386.32)])
def test_the_search_does_as_well_as_bidag(reference, name, bidag):
    assert jaxdag.find_map(load(reference, name).data, prior="uniform").log_score >= bidag


def test_cpdags(reference):
    entries = json.loads((reference / "ancestral" / "graphs.json").read_text())
    assert len(entries) == 12
    for entry in entries:
        np.testing.assert_array_equal(jaxdag.cpdag(entry["dag"]), entry["cpdag"])


def test_pags(reference):
    for case in json.loads((reference / "ancestral" / "graphs.json").read_text()):
        mag = jaxdag.MixedGraph.from_dag(case["dag"], [f"x{v}" for v in case["hidden"]])
        np.testing.assert_array_equal(mag.pag().marks, case["pag"])


@pytest.mark.parametrize(("method", "least"), [("the paper's method", 0.6), ("the default", 0.64)])
def test_ancestral_graphs_with_hidden_variables(reference, method, least):
    assert float(accuracy(list(reference_cases(reference)), method)["f_score"]) >= least


def test_hemato(reference):
    graph = jaxdag.fit_ancestral(data := pd.read_csv(reference / "data" / "hemato.csv"))
    assert graph.is_ancestral()
    assert len(graph.edges()) > len(graph.names)
    reordered = jaxdag.fit_ancestral(data.iloc[:, ::-1])
    np.testing.assert_array_equal(reordered.marks[::-1, ::-1], graph.marks)


def test_ratings_and_a_treatment(reference):
    table = jaxdag.read_table(reference / "awkward" / "ratings.csv", ordinal=list("abcde"))
    edges = np.asarray(jaxdag.fit(table).edge_probabilities())
    assert (edges + edges.T)[2, [0, 1, 3]].min() > 0.9
    with pytest.warns(jaxdag.DataWarning, match="too sparse for BDeu"):
        jaxdag.fit(reference / "awkward" / "ratings.csv")
    post = jaxdag.fit(reference / "awkward" / "treatment.csv", tiers=[["age"], ["treated"], ["y"]])
    assert 0.97 < post.do({"age": 3}, "treated").mean().item() < 1
    assert post.predict(10)["treated"].dtype == bool


@pytest.mark.filterwarnings("ignore::jaxdag.DataWarning")
@pytest.mark.parametrize(
    ("file", "knowledge", "columns", "expected"),
    [
        (
            "as-found/auto-mpg.data.mixed.max.3.categories.txt",
            "auto-mpg",
            None,
            ("curvature", "mpg", "weight"),
        ),
        ("tables/airfoil.txt.gz", "airfoil", None, ("knowledge", "Attack", "Chord")),
        ("tables/student.txt.gz", None, ["age", "absences", "G1", "G2", "G3"], ("pile", "G3")),
    ],
)
def test_check_finds_the_misfits_of_real_tables(reference, file, knowledge, columns, expected):
    table = jaxdag.read_table(reference / file)
    table = table.data[columns] if columns else table
    known = (
        jaxdag.read_knowledge(reference / f"tables/{knowledge}.knowledge.txt") if knowledge else {}
    )
    found = jaxdag.fit(table, **known).check(table).table()
    assert expected in {(row.kind, *row.variables) for row in found.itertuples()}

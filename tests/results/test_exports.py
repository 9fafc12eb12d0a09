import html
import re
import shlex
from xml.etree import ElementTree

import networkx as nx
import numpy as np
import pandas as pd
import pydot
import pytest

import jaxdag
from jaxdag._cli import main
from tests.helpers import AWKWARD, awkward_table


@pytest.fixture(scope="module")
def post():
    return jaxdag.fit(awkward_table())


def test_networkx_has_arrows_only_where_the_class_decides(post):
    a, b, c, d, e = AWKWARD
    graph = post.to_networkx()
    assert list(graph) == AWKWARD
    assert set(graph.edges) == {(a, c), (b, c), (d, e), (e, d)}
    assert graph.edges[d, e]["probability"] == pytest.approx(post.edge_probabilities()[3, 4])
    assert graph.edges[d, e]["link"] == pytest.approx(1)
    assert [graph.edges[pair]["target_mark"] for pair in [(a, c), (d, e)]] == ["arrow", "tail"]
    assert post.to_networkx(threshold=0).to_undirected().size() == 10
    assert nx.is_directed_acyclic_graph(post.best_dag().to_networkx())
    with pytest.raises(jaxdag.InputError, match="threshold"):
        post.to_dot(threshold=50)


def test_knowledge_decides_a_direction_too():
    graph = jaxdag.fit(awkward_table(), forbidden=[AWKWARD[3:]]).to_networkx()
    assert set(graph.subgraph(AWKWARD[3:]).edges) == {(AWKWARD[4], AWKWARD[3])}


def test_graphml_reads_back(post, tmp_path):
    post.to_graphml(tmp_path / "g")
    read, graph = nx.read_graphml(tmp_path / "g"), post.to_networkx()
    assert (list(read), dict(read.edges)) == (AWKWARD, dict(graph.edges))


@pytest.mark.filterwarnings("ignore:.*setParseAction")
def test_dot_parses_with_every_name_and_mark():
    marks = np.zeros((5, 5), int)
    for (u, v), ends in {(0, 1): (3, 2), (2, 1): (1, 2), (2, 3): (2, 2), (3, 4): (1, 1)}.items():
        marks[v, u], marks[u, v] = ends
    (dot,) = pydot.graph_from_dot_data(jaxdag.MixedGraph(marks, AWKWARD).to_dot())
    labels = [node.get("label") for node in dot.get_nodes() if node.get("label")]
    assert [html.unescape(*shlex.split(label)) for label in labels] == AWKWARD
    found = {
        tuple(
            AWKWARD.index(*shlex.split(end)) for end in (edge.get_source(), edge.get_destination())
        ): (
            edge.get("arrowtail"),
            edge.get("arrowhead"),
        )
        for edge in dot.get_edges()
    }
    assert found == {
        (0, 1): (None, None),
        (2, 1): ("odot", "normal"),
        (2, 3): ("normal", "normal"),
        (3, 4): ("odot", "odot"),
    }


def test_html_summaries_hold_names_as_text(post):
    graph = jaxdag.MixedGraph(post.best_dag())
    for shown in post, post.effects(), graph, jaxdag.read_table(awkward_table()):
        root = ElementTree.fromstring(shown._repr_html_().replace("<br>", "\n"))
        assert {element.tag for element in root.iter()} <= {
            *("div", "pre", "strong", "table", "tr", "th", "td", "span")
        }
        assert set(AWKWARD) <= {"".join(element.itertext()) for element in root.iter("td")}
        assert all(piece.count("$") <= 1 for piece in root.itertext())
    assert re.search("<strong>Exact.*<table>", post._repr_html_())


def test_no_cell_of_a_csv_file_starts_a_formula(tmp_path):
    awkward_table().to_csv(tmp_path / "t.csv", index=False)
    for command in "fit", "map", "ancestral":
        out = tmp_path / command
        assert main([command, str(tmp_path / "t.csv"), "--out", str(out), "--figures", "none"]) == 0
    assert main(["effects", str(tmp_path / "fit"), "--out", str(out), "--figures", "none"]) == 0
    files = list(tmp_path.glob("*/*.csv"))
    assert len(files) == 5
    for path in files:
        cells = set(pd.read_csv(path, header=None, dtype=str).to_numpy().ravel())
        assert {re.sub("^=", "'=", name) for name in AWKWARD} <= cells


def test_arviz_gets_the_chains():
    arviz = pytest.importorskip("arviz")
    post = jaxdag.fit(awkward_table(), method="levels", tolerance=0.02)
    chains = post.to_arviz().posterior
    np.testing.assert_array_equal(chains["log_score"], post.traces().log_scores)
    np.testing.assert_array_equal(chains["size"], post.traces().sizes)
    edge = chains["edge"].sel(pair=" -> ".join(AWKWARD[3:]))
    assert float(edge.mean()) == pytest.approx(post.edge_probabilities()[3, 4])
    assert float(arviz.rhat(post.to_arviz(), var_names=["log_score"])["log_score"]) < 1.05


def test_names_that_print_alike_stay_apart():
    names = ["a\nb", "a b", "a\tb"]
    graph = jaxdag.MixedGraph(pd.DataFrame([[0, 2, 0], [3, 0, 2], [0, 3, 0]], names, names))
    expected = [("a b (2)", "a b"), ("a b", "a b (3)")]
    assert list(nx.parse_graphml(graph.to_graphml()).edges) == expected
    assert re.findall('"(.*?)" -> "(.*?)"', graph.to_dot()) == expected

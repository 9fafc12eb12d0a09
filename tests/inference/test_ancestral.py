"""The search for an ancestral graph, on data whose graph is known."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxdag
from benchmarks.toys import TOYS, toy_data
from jaxdag import InputError, fit_ancestral
from jaxdag._cli import demo
from jaxdag._data.dataset import as_dataset
from jaxdag._graphs.heads import as_flags, column_masks
from jaxdag._graphs.mixed import bidirected, directed, marks_of
from jaxdag._inference.ancestral import climbing, dags, steps, weak
from jaxdag._inference.ancestral.information import GaussianInformation
from jaxdag._inference.ancestral.sample import as_sample
from tests import mixed_brute as brute
from tests.helpers import categorical, gaussian

METHODS = ["auto", "search_score", "miic"]
TOY = toy_data(TOYS["ends with their own parents"], 5000, seed=0)


def edges(graph):
    return set(graph.edges().agg("".join, axis=1)) if len(graph.edges()) else set()


def hidden_network(seed, rows=1500):
    dag = jaxdag.random_dag(14, key=seed, degree=3.5, max_parents=3)
    data = jaxdag.simulate_categorical(dag, rows, key=seed).data
    return pd.DataFrame(np.asarray(data)[:, 3:]).add_prefix("v")


@pytest.mark.parametrize("name", TOYS)
@pytest.mark.parametrize("bins", [None, 3])
@pytest.mark.parametrize("method", ["auto", "search_score"])
def test_bidirected_edges_are_found(name, bins, method):
    graphs = (
        fit_ancestral(toy_data(TOYS[name], 50_000, seed), bins=bins, method=method)
        for seed in range(20)
    )
    assert sum(map(TOYS[name].found_in, graphs)) >= 19


@pytest.mark.parametrize("method", METHODS)
def test_arrows_go_where_the_data_put_them(method):
    a, b, c, d, e, f, g = np.random.default_rng(0).normal(size=(7, 4000))
    data = {"a": a, "b": b, "c": a + b + c, "d": a + b + c + d, "e": e, "f": e + f, "g": e + f + g}
    assert edges(fit_ancestral(data, method=method)) == {
        "a-->c",
        "b-->c",
        "c-->d",
        "e---f",
        "f---g",
    }
    assert edges(fit_ancestral(TOY, method=method)) == {"a-->x", "b-->y", "x<->y"}


@pytest.mark.parametrize("seed", range(6))
def test_the_dag_start_leaves_equivalent_directions_open(seed):
    data = jaxdag.simulate_gaussian(jaxdag.random_dag(7, key=seed, degree=3), 2000, key=seed).data
    graph = fit_ancestral(data, start="dag")
    tails, circles = graph.marks == 3, graph.pag().marks == 1
    np.testing.assert_array_equal(tails & tails.T, circles & circles.T)


@pytest.mark.parametrize("seed", range(5))
def test_results_are_ancestral_and_ignore_the_order_of_rows_and_columns(seed):
    data, rng = hidden_network(seed), np.random.default_rng(seed)
    order = rng.permutation(data.shape[1])
    for method in METHODS:
        graph = fit_ancestral(data, method=method)
        other = fit_ancestral(rng.permutation(data.to_numpy()[:, order]), method=method)
        assert brute.is_ancestral(np.asarray(graph.marks))
        np.testing.assert_array_equal(other.marks, graph.marks[order][:, order])
        assert graph.log_score == pytest.approx(jaxdag.ancestral_score(data, graph))


@pytest.mark.parametrize("seed", range(10))
def test_any_start_ends_ancestral_and_within_the_knowledge(seed):
    rng, data = np.random.default_rng(seed), hidden_network(seed % 2)
    start, forbidden = (
        rng.integers(2, 4, (11, 11)) * (1 - np.eye(11, dtype=int)),
        rng.random((11, 11)) < 0.2,
    )
    for settings in [{"start": start}, {}, {"method": "miic"}]:
        graph = fit_ancestral(
            data, forbidden=forbidden, tiers=[["v0", "v1"], ["v2", "v3"]], **settings
        )
        marks = np.asarray(graph.marks)
        assert brute.is_ancestral(marks)
        assert marks.any()
        assert not (marks.T == 3)[forbidden].any()
        assert not marks[forbidden & forbidden.T].any()
        assert not (marks[:2, 2:4] == 3).any()


@pytest.mark.parametrize("name", list(TOYS)[:2])
def test_a_dag_start_does_not_hide_a_hidden_cause(name):
    assert TOYS[name].found_in(fit_ancestral(toy_data(TOYS[name], 50_000, 0), start="dag", bins=3))


def test_linked_parents_that_act_only_together_are_kept():
    a, flip, noise = np.random.default_rng(0).random((3, 3000)) < [[0.5], [0.2], [0.05]]
    information = as_sample(
        as_dataset(np.c_[a, a ^ flip, flip ^ noise]), "auto", None
    ).information()
    scores = dags._Scores(information, np.eye(3, dtype=bool))
    assert dags._explained_away(scores, [0, 0b01, 0b11]) == []


def test_a_start_is_pruned_and_turned():
    start = brute.graph_of("a-->x x-->y b-->y a---b")
    graph = fit_ancestral(TOY[list("ybxa")], start=start)
    assert (edges(graph), graph.start) == ({"a-->x", "b-->y", "y<->x"}, "graph 0")


def test_the_better_start_is_kept():
    starts = [np.zeros((4, 4)), "miic", jaxdag.find_map(TOY), jaxdag.fit(TOY)]
    scores = [fit_ancestral(TOY, start=start).log_score for start in starts]
    graph = fit_ancestral(TOY, start=starts)
    assert (graph.start, graph.log_score) == ("miic", pytest.approx(max(scores)))
    assert scores[0] < min(scores[1:]) - 100


def test_noise_gets_next_to_no_edges():
    noise = np.random.default_rng(0).normal(size=(100, 30))
    assert len(fit_ancestral(noise).edges()) + len(fit_ancestral(noise > 0).edges()) <= 2


def test_a_ring_that_no_dag_fits_claims_no_direction():
    ring = np.roll(np.eye(4), 1, axis=0)
    covariance = np.linalg.inv(np.eye(4) - 0.4 * (ring + ring.T))
    rows = np.random.default_rng(0).multivariate_normal(np.zeros(4), covariance, 5000)
    data = pd.DataFrame(rows, columns=list("abcd"))
    graph = fit_ancestral(data, method="search_score")
    assert set(graph.edges()["edge"]) == {"---"}
    assert set(graph.pag().edges()["edge"]) == {"o-o"}
    assert graph.m_separated("a", "c", ["b", "d"])
    assert graph.m_separated("b", "d", ["a", "c"])
    assert graph.log_score == pytest.approx(jaxdag.ancestral_score(data[list("cadb")], graph))


@pytest.mark.parametrize("bins", [None, 2])
def test_copies_are_named(bins):
    with pytest.warns(jaxdag.DataWarning, match="one column of 'x' = 'z'"):
        fit_ancestral(TOY.assign(z=3 - 2 * TOY["x"]), bins=bins)


def test_a_limit_cycle_ends_on_its_best_graph(monkeypatch):
    def chase(information, marks, pairs):
        """The other direction always looks better, and 1 -> 0 scores more."""
        return np.array([[1, 3, 0] if marks[0, 1] == 2 else [3, 2, 0]], float)

    monkeypatch.setattr(steps, "_edge_gains", chase)
    information = GaussianInformation(gaussian(2, 9, seed=0), np.ones(9), np.zeros(2))
    marks, cycled = steps.edge_step(information, np.array([[0, 2], [3, 0]]), np.eye(2, dtype=bool))
    assert (marks.tolist(), cycled) == ([[0, 3], [2, 0]], True)
    assert "did not settle" in str(fit_ancestral(gaussian(2, 99, seed=0, density=1)))


def test_the_pooled_test_is_calibrated():
    scores = []
    for seed in range(300):
        x = categorical([3, 4, 3], 400, seed)
        tests = weak._PooledTests(as_sample(as_dataset(x), "auto", None))
        scores.append(tests.scores([tests.residuals(v, [1]) for v in (0, 2)])[0, 1])
    assert stats.kstest(scores, "norm").pvalue > 0.01


def test_a_parent_that_cannot_pay_for_its_table_is_still_linked():
    rng = np.random.default_rng(0)
    a, b, c, noise = rng.integers(0, [[5], [5], [3], [5]], (4, 1500))
    y = np.select([(lot := rng.random(1500)) < 0.35, lot < 0.7, lot < 0.82], [a, b, c], noise)
    data = {"a": a, "b": b, "c": c, "y": y}
    start = brute.graph_of("a-->y b-->y c-->y")
    assert edges(fit_ancestral(data, start=start, method="search_score")) == {"a-->y", "b-->y"}
    assert edges(fit_ancestral(data, start=start)) == {"a-->y", "b-->y", "c-->y"}


def test_confidence_tells_sure_links_from_chance():
    data = TOY[:1500].assign(z=np.random.default_rng(1).normal(size=1500) + 0.15 * TOY["a"][:1500])
    graph = fit_ancestral(data, bootstrap=30, key=1)
    np.testing.assert_array_equal(graph.marks, fit_ancestral(data, key=1).marks)
    links, marks = np.asarray(graph.link_confidence()), np.asarray(graph.mark_confidence())
    np.testing.assert_allclose(marks.sum(axis=-1), 1, atol=1e-6)
    assert links[2, 3] == links[3, 2] == 1
    assert links[1, 2] < 0.2
    assert 0 < links[0, 4] < 0.9
    row = graph.edges().query("source == 'a' and target == 'x'").iloc[0]
    assert row[["source_mark", "target_mark"]].tolist() == pytest.approx(
        [marks[2, 0, 3], marks[0, 2, 2]]
    )
    again = pickle.loads(pickle.dumps(fit_ancestral(data, bootstrap=30, key=1)))
    pd.testing.assert_frame_equal(again.edges(), graph.edges())


def test_weights_count_as_rows_and_mixed_columns_are_binned():
    data = TOY[:2000].assign(a=np.where(TOY["a"][:2000] > 0, "high", "low"))
    weights = np.arange(2000) % 3
    graph = fit_ancestral(data, weights=weights, bins=4)
    assert "3 of the variables cut into 4 bins" in str(graph)
    repeated = fit_ancestral(data.loc[data.index.repeat(weights)], bins=4)
    assert edges(graph) == edges(repeated) != set()
    assert graph.log_score == pytest.approx(repeated.log_score)


@pytest.mark.parametrize("values", [TOY, TOY > 0])
def test_constant_and_single_columns_get_no_edges(values):
    with pytest.warns(jaxdag.DataWarning, match="'k'"):
        graph = fit_ancestral(values.assign(k=1))
    assert not graph.marks[-1].any()
    assert graph.log_score == pytest.approx(fit_ancestral(values).log_score, abs=10)
    assert fit_ancestral(values[["a"]]).edges().empty


def test_the_papers_method_keeps_codes_with_many_levels():
    codes = pd.DataFrame(categorical([30, 3], 400, seed=0))
    assert "1 of the variables cut into 7 bins" in str(fit_ancestral(codes))
    paper, declared = (
        fit_ancestral(codes, method="search_score"),
        codes.astype("category"),
    )
    assert paper.log_score == pytest.approx(jaxdag.ancestral_score(declared, paper))


def test_the_present_does_not_cause_the_past():
    x = np.random.default_rng(0).normal(size=600)
    series = jaxdag.lagged({"x": np.convolve(x, 0.7 ** np.arange(30))[:600]})
    assert edges(fit_ancestral(series)) == {"x[t-1]-->x"}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "fci"}, "Unknown method"),
        ({"start": "mic"}, "Did you mean 'miic'"),
        ({"start": []}, "start is empty"),
        ({"start": np.zeros((3, 3))}, "3 variables, not 4"),
        ({"start": ["miic", [[0, 1], [0]]]}, "a square matrix of marks"),
        ({"start": "dag", "method": "miic"}, "takes no start"),
        ({"model": "gaussian", "bins": 3}, "has no bins"),
        ({"bins": 1}, "at least 2"),
        ({"bins": 3, "weights": np.full(5000, 0.5)}, "whole rows"),
        ({"bootstrap": True}, "whole number"),
        ({"forbidden": [("a", "q")]}, "not a column"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        fit_ancestral(TOY, **settings)


def test_a_result_shows_only_the_marks_that_the_data_and_the_knowledge_settle():
    """z is an instrument for x. A hidden cause of x and y leaves no independence to orient by."""
    z, hidden, x, y = np.random.default_rng(0).normal(size=(4, 3000))
    data = pd.DataFrame({"z": z, "x": (x := z + hidden + x), "y": x + 2 * hidden + y})
    found = jaxdag.fit_ancestral(data, tiers=[["z", "x"], ["y"]], bootstrap=3)
    settled = {" ".join(row) for row in found.settled().edges().to_numpy()}
    assert settled == {"z o-o x", "z o-> y", "x o-> y"}
    assert all(edge in " ".join(found.summary().split()) for edge in settled)
    assert not (np.asarray(found.marks) == 1).any()
    chain = jaxdag.fit_ancestral(data.assign(y=x + y), tiers=[["z"], ["x", "y"]]).settled()
    assert {" ".join(row) for row in chain.edges().to_numpy()} == {"z o-> x", "x --> y"}


def merit(data, graph):
    price = np.log(data.shape[1]) + np.log(len(data)) / 2
    return jaxdag.ancestral_score(data, graph) - price * len(graph.mag().edges())


@pytest.mark.parametrize("hidden", ["moisture", "warmth", "rain"])
def test_the_search_reaches_the_true_score_around_a_hidden_variable(hidden):
    names = list(demo.simulate(0))
    dag = pd.DataFrame([[(u, v) in demo.EFFECTS for v in names] for u in names], names, names)
    truth, shortfalls = jaxdag.MixedGraph.from_dag(dag, hidden), []
    for seed in range(4):
        data = demo.simulate(seed).drop(columns=hidden)
        steps_alone = fit_ancestral(data, method="search_score", start=["miic", "dag"])
        found = merit(data, fit_ancestral(data)), merit(data, steps_alone)
        shortfalls.append(merit(data, truth) - np.array(found))
    worst = np.max(shortfalls, axis=0)
    assert worst[0] < 1 < worst[1]


@pytest.mark.parametrize("seed", range(8))
def test_the_gain_of_a_local_change_is_that_of_the_whole_score(seed):
    marks = brute.random_ancestral(6, seed)
    x, rng = gaussian(6, 200, seed), np.random.default_rng(seed)
    information = GaussianInformation(x, np.ones(200), np.zeros(6))
    climber = climbing._Climber(information, np.zeros((6, 6), bool), "bic", rng)

    def whole(graph):
        arrows = (as_flags(graph.parents, 6) | as_flags(graph.spouses, 6)).T
        found = jaxdag.MixedGraph(marks_of(arrows | arrows.T, arrows))
        assert brute.is_ancestral(np.asarray(found.marks))
        return merit(x, found.mag())

    graph = climbing._MaskedGraph(
        *(tuple(column_masks(kind(marks))) for kind in (directed, bidirected))
    )
    for node in range(6):
        gain, _, changed = climber._change_at(graph, node)
        assert gain == pytest.approx(whole(changed) - whole(graph), abs=1e-4)
        graph = changed


def test_each_pair_has_its_separating_set_information_and_arrows(tmp_path):
    a, b, c, d = np.random.default_rng(0).normal(size=(4, 4000))
    data = pd.DataFrame({"d": a + b + c + d, "c": a + b + c, "b": b, "a": a})
    for method in METHODS:
        graph = fit_ancestral(data, method=method)
        table = graph.information().set_index(["source", "edge", "target"])
        links = [("a", "-->", "c"), ("b", "-->", "c"), ("c", "-->", "d")]
        apart = [("d", "", "a"), ("d", "", "b")]
        assert sorted(table.index) == links + apart
        assert table.loc[apart, "given"].tolist() == [("c",)] * 2
        assert (table.loc[apart, "gain"] < 0).all()
        assert table.loc[apart, ["source_arrow", "target_arrow"]].isna().all(axis=None)
        assert (table.loc[links, "target_arrow"] > 0.99).all()
        assert table.loc[links, "source_arrow"].round(2).tolist() == [0.5, 0.5, 0]
        for (x, _, y), row in table.iterrows():
            precision = np.linalg.inv(data[[x, y, *row["given"]]].cov())
            squares = (
                data[x].corr(data[y]) ** 2,
                precision[0, 1] ** 2 / precision.diagonal()[:2].prod(),
            )
            found = row["information"], row["conditional_information"]
            assert found == pytest.approx(-2000 * np.log1p(-np.array(squares)), abs=0.05)
            assert row["gain"] == pytest.approx(found[1] - np.log(4000) / 2)
    graph.save(tmp_path / "graph.jaxdag")
    assert jaxdag.load(tmp_path / "graph.jaxdag").information().equals(graph.information())
    assert fit_ancestral(data[["a", "b"]]).information().empty
    with pytest.raises(InputError, match="Fit again"):
        jaxdag.load(Path(__file__).parents[1] / "format1" / "ancestral.jaxdag").information()

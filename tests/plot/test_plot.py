import io
import itertools
import re
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from matplotlib.patches import Circle, FancyBboxPatch, PathPatch, Polygon

import jaxdag
from jaxdag import plot
from tests.helpers import AWKWARD, awkward_table, clinic, curved


@pytest.fixture(scope="module")
def post():
    return jaxdag.fit(awkward_table())


@pytest.fixture(autouse=True)
def closing():
    yield
    plt.close("all")


def texts(figure):
    """What the rendered file says. A formula would come apart into letters, or fail."""
    with plt.rc_context({"svg.fonttype": "none"}):
        figure.savefig(image := io.StringIO(), format="svg")
    return [
        element.text for element in ElementTree.fromstring(image.getvalue()).findall(".//{*}text")
    ]


def patches(figure, kind):
    return [patch for patch in figure.axes[0].patches if type(patch) is kind]


def test_names_stay_text_in_every_figure(post):
    for figure in [
        plot.graph(post),
        plot.heatmap(post),
        plot.effects(post.effects(), most=20),
        plot.differences(post, post.best_dag()),
    ]:
        shown = "\n".join(filter(None, texts(figure)))
        assert all(name in shown for name in AWKWARD)
    assert f"{AWKWARD[4]} \N{RIGHTWARDS ARROW} {AWKWARD[3]}" in texts(plot.convergence(post))


@pytest.mark.parametrize(("n", "degree"), [(1, 1), (10, 3), (12, 0.5), (100, 3)])
def test_names_fit_their_boxes_and_no_edge_runs_behind_one(n, degree):
    dag = np.array(jaxdag.random_dag(n, degree=degree, key=n))
    names = [f"{v} " + "WideName_" * (v % 6) for v in range(n)]
    figure = plot.graph(pd.DataFrame(dag, names, names))
    figure.draw_without_rendering()
    boxes = [patch.get_window_extent() for patch in patches(figure, FancyBboxPatch)]
    assert len(boxes) == n
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    for box, name, text in zip(boxes, names, figure.axes[0].texts, strict=False):
        assert re.sub(r"\s", "", text.get_text()) == re.sub(r"\s", "", name)
        assert text.get_fontsize() == pytest.approx(10)
        assert box.count_contains(text.get_window_extent().corners()) == 4
        assert figure.bbox.count_contains(box.corners()) == 4
    found = np.zeros_like(dag)
    for edge in patches(figure, PathPatch)[: dag.sum()]:
        points = edge.get_path().to_polygons(edge.get_transform(), closed_only=False)[0]
        assert not any(box.padded(-1).count_contains(points) for box in boxes)
        assert points[0, 0] < points[-1, 0]
        u, v = (
            next(k for k, box in enumerate(boxes) if box.padded(3).contains(*point))
            for point in (points[0], points[-1] + np.array([9, 0]))
        )
        found[u, v] = True
    np.testing.assert_array_equal(found, dag)


def test_marks_weights_and_undecided_directions_show(post):
    figure = plot.graph(post, threshold=0)
    edges = patches(figure, PathPatch)[:10]
    shares = np.array(post.edge_probabilities())
    # An arrow has the probability of its direction, and any other line that of its link.
    arrows = nx.to_numpy_array(post.to_networkx(threshold=0), post.names) > 0
    weights = np.where(arrows & arrows.T, shares + shares.T, np.maximum(shares, shares.T))
    links = np.sort(weights[np.triu_indices(5, 1)])
    widths = np.sort([edge.get_linewidth() for edge in edges])
    np.testing.assert_allclose(widths, 0.5 + 1.2 * links**2, atol=1e-3)
    styles = [edge.get_linestyle() for edge in patches(plot.graph(post), PathPatch)[:3]]
    assert [style == "solid" for style in styles] == [True, True, False]
    pag = plot.graph(jaxdag.MixedGraph(post.best_dag()).pag())
    assert (len(patches(pag, Polygon)), len(patches(pag, Circle))) == (2 + 1, 4 + 3)  # And the key.
    cycle = plot.graph(np.roll(np.eye(3, dtype=bool), 1, axis=1))
    assert len(patches(cycle, Polygon)) == 3 + 1


@pytest.mark.parametrize("by", ["cpdag", "dag", "skeleton"])
def test_the_differences_add_up_to_the_hamming_distance(by):
    found, true = (jaxdag.random_dag(8, key=key) for key in (0, 1))
    counts = dict(
        re.findall(r"(.+): (\d+)", "\n".join(texts(plot.differences(found, true, by=by))))
    )
    wrong = sum(int(counts[name]) for name in ("other direction", "extra", "missed"))
    assert wrong == jaxdag.compare(found, true, by=by).shd
    assert int(counts["missed"]) == (true & ~found & ~found.T).sum()


def test_a_mixed_graph_is_judged_as_its_precision_and_recall_are():
    found, true = (jaxdag.MixedGraph.from_dag(jaxdag.random_dag(8, key=k), "x0") for k in (0, 1))
    rates, shown = found.precision_recall(true.pag()), texts(plot.differences(found, true.pag()))
    assert {f"right: {rates.right}", f"missed: {rates.missed}"} <= set(shown)


def test_the_heat_map_has_parents_in_rows(post):
    _, (first, second) = plt.subplots(1, 2)
    assert plot.heatmap(post, ax=first) is plot.graph(post, ax=second)
    assert (first.get_ylabel(), first.images[0].get_array()[0, 2].round()) == ("parent", 1)
    with pytest.raises(jaxdag.InputError, match="the result of fit"):
        plot.heatmap(post.best_dag())


def test_each_effect_shows_its_own_mass_at_zero(post):
    effects = post.effects()
    figure = plot.effects(effects, level=0.8, most=5)
    for ax, row in zip(figure.axes, effects.table(0.8)[:5].itertuples(), strict=True):
        assert re.split(r"\s\N{RIGHTWARDS ARROW} ", ax.get_title()) == [row.cause, row.outcome]
        *_, spike, interval, mean = ax.lines
        assert spike.get_ydata()[1] == pytest.approx(1 - row.probability_nonzero, abs=1e-6)
        np.testing.assert_allclose(interval.get_xdata(), [row.lower, row.upper], atol=1e-5)
        assert mean.get_xdata()[0] == pytest.approx(row.mean, abs=1e-5)
    assert len(plot.effects(post.do({AWKWARD[0]: 1})).axes) == 4


def test_a_result_that_has_not_converged_says_so_in_every_figure():
    with pytest.warns(jaxdag.ConvergenceWarning):
        post = jaxdag.fit(awkward_table(), method="levels", tolerance=1e-5, max_seconds=1e-3)
    with pytest.warns(jaxdag.ConvergenceWarning):
        effects = post.effects(AWKWARD[0], AWKWARD[2])
    chains = plot.convergence(post)
    for figure in chains, plot.graph(post), plot.heatmap(post), plot.effects(effects):
        assert any(text.startswith("NOT CONVERGED") for text in texts(figure))
    worst = np.unravel_index(post.diagnostics.mcse.argmax(), (5, 5))
    assert chains.axes[2].lines[0].get_ydata()[-1] == pytest.approx(
        post.edge_probabilities()[worst]
    )
    assert len(chains.axes[0].lines) == 16


def test_a_dose_response_is_drawn_with_its_band():
    post = jaxdag.fit(clinic(300, seed=0))
    curves = post.dose_response("age", ["cost", "treated"], [1, -1, 0], count=50)
    ax = jaxdag.plot.dose_response(curves).axes[0]
    np.testing.assert_allclose(
        ax.lines[0].get_xydata().T, [[-1, 0, 1], curves.mean()[[1, 2, 0], 0]], atol=1e-5
    )
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(float(curves.interval()[1][:, 0].max()), abs=1e-5)
    by_level = jaxdag.plot.dose_response(post.dose_response("ward", "cost", count=50)).axes[0]
    assert [label.get_text() for label in by_level.get_xticklabels()] == list("abc")
    with pytest.raises(jaxdag.InputError, match="no doses"):
        jaxdag.plot.dose_response(post.do({"age": 1}, count=50))


def test_a_check_has_a_panel_for_each_kind_of_misfit_first():
    data = curved(500, seed=0)
    data["z"] = data["z"].clip(lower=1.5)
    check = jaxdag.fit(data).check(data)
    kinds = check.table().query("kind != 'score'").drop_duplicates("kind")
    figure = jaxdag.plot.check(check, most=len(kinds))
    figure.canvas.draw()
    assert [" ".join(ax.get_title().split()) for ax in figure.axes] == kinds["problem"].tolist()
    assert "pile" in set(kinds["kind"])


def test_a_graph_can_keep_to_some_variables_and_their_neighbours():
    chain = pd.DataFrame(np.eye(6, k=1, dtype=bool), list("abcdef"), list("abcdef"))
    for around, expected in ("c", "bcd"), (["a", "f"], "abef"):
        texts = jaxdag.plot.graph(chain, around=around).axes[0].texts
        assert {text.get_text() for text in texts} & set("abcdef") == set(expected)
    with pytest.raises(jaxdag.InputError, match="around"):
        jaxdag.plot.graph(chain, around="g")

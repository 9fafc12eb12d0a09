"""Tables with measurements and categories."""

import functools
import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxdag
from tests import brute
from tests.helpers import by_node, scorer_of, tables_within


def simulate(rows, seed):
    """group -> flag -> y <- group, and x -> y -> alarm."""
    rng = np.random.default_rng(seed)
    group, x = rng.integers(3, size=rows), 10 + 3 * rng.normal(size=rows)
    flag = rng.random(rows) < np.array([0.2, 0.5, 0.9])[group]
    y = np.array([0, 2, -1])[group] + 1.5 * flag + 0.5 * x + rng.normal(size=rows)
    alarm = np.where(rng.random(rows) < special.expit(y - 6), "on", "off")
    return pd.DataFrame(
        {"group": np.array(list("abc"))[group], "x": x, "flag": flag, "y": y, "alarm": alarm}
    )


SMALL, LARGE = simulate(25, 0), simulate(4000, 1)
TRUTH = pd.DataFrame(False, SMALL.columns, SMALL.columns)
for parent, child in [
    ["group", "flag"],
    *((u, "y") for u in ["group", "x", "flag"]),
    ("y", "alarm"),
]:
    TRUTH.loc[parent, child] = True


@functools.cache
def evidence(names):
    """BDeu for the categories, and then a multivariate t for each column in turn."""
    levelled = [name for name in names if name not in "xy"]
    total, design = 0.0, np.ones((25, 1))
    if levelled:
        codes = np.column_stack([pd.factorize(SMALL[name])[0] for name in levelled])
        total = sum(brute.bdeu(codes, v, range(v)) for v in range(len(levelled)))
    for name in levelled:
        dummies = pd.get_dummies(SMALL[name], dtype=float).to_numpy()[:, :-1]
        design = np.hstack([design, np.linalg.qr(dummies - dummies.mean(axis=0))[0] * np.sqrt(24)])
    for name in sorted(set(names) - set(levelled)):
        z, freedom = stats.zscore(SMALL[name].to_numpy(), ddof=1), 2 + design.shape[1]
        shape = np.eye(25) + 1 + design[:, 1:] @ design[:, 1:].T / 0.5
        total += stats.multivariate_t.logpdf(z, shape=shape * 0.5 / freedom, df=freedom)
        design = np.column_stack([design, z])
    return total


def expected(node, parents):
    names = [tuple(SMALL.columns[sorted(members)]) for members in ([*parents, node], parents)]
    return evidence(names[0]) - evidence(names[1])


def test_scores_are_differences_of_one_function_of_sets():
    scorer = scorer_of(SMALL, score="mixed", prior="uniform")
    others = [tuple(u for u in range(5) if u != v) for v in range(5)]
    for node, table in enumerate(by_node(tables_within(scorer, others))):
        sets = [brute.members(mask, others[node]) for mask in range(16)]
        np.testing.assert_allclose(table, [expected(node, members) for members in sets], atol=1e-8)
        for base in itertools.combinations(others[node], 2):
            rest = [u for u in range(5) if u not in base]
            wanted = [expected(node, {*base, u} - {node}) for u in rest]
            np.testing.assert_allclose(
                scorer.extensions_of([(node, base)])[0, rest], wanted, atol=1e-8
            )


def test_one_kind_alone_gives_bge_or_bdeu():
    for columns, score in [(["x", "y"], "bge"), (["group", "flag"], "bdeu")]:
        both = [
            jaxdag.local_score(SMALL[columns], *columns, score=name) for name in ("mixed", score)
        ]
        assert both[0] == pytest.approx(both[1])


@pytest.mark.parametrize(("score", "name"), [("mixed", "Mixed"), ("auto", "GLM")])
def test_edges_are_found_in_both_directions_whatever_the_units_and_labels(score, name):
    posterior = jaxdag.fit(LARGE, score=score)
    assert f"{name} score" in posterior.summary()
    assert jaxdag.compare(posterior, TRUTH).shd == 0
    assert posterior.edge_probabilities()[3, 4] > 0.95
    other = LARGE.assign(x=1e5 - 20 * LARGE["x"], group=LARGE["group"].replace("a", "z"))
    np.testing.assert_allclose(
        jaxdag.fit(other, score=score).edge_probabilities(),
        posterior.edge_probabilities(),
        atol=1e-6 if score == "mixed" else 1e-3,
    )
    change = (special.expit(LARGE["y"] - 5.5) - special.expit(LARGE["y"] - 6)).mean()
    assert posterior.effects("x", "alarm", count=100).mean() == pytest.approx(change, abs=0.005)
    for value in (3, 8):
        share = (posterior.predict(4000, do={"y": value})["alarm"] == "on").mean()
        assert share == pytest.approx(special.expit(value - 6), abs=0.04)


@pytest.mark.parametrize("score", ["mixed", "glm"])
def test_effects_pass_through_categories_and_match_the_drawn_parameters(score):
    drawn = jaxdag.draw_parameters(TRUTH, LARGE, score=score)
    effects = drawn.effects(outcomes=["y", "flag"])
    assert (
        effects.causes == drawn.terms == ("group=b", "group=c", "x", "flag=True", "y", "alarm=on")
    )
    truth = [[2 + 1.5 * 0.3, 0.3], [-1 + 1.5 * 0.7, 0.7], [0.5, 0], [1.5, 0], [0, 0], [0, 0]]
    assert (np.abs(effects.mean() - np.array(truth)) <= 3.5 * effects.std()).all()
    assert effects.std().max() < 0.06
    slopes, flags = (
        drawn.coefficients()[:, :, 4],
        drawn.probability_tables("flag")["group",][..., 1],
    )
    total = slopes[:, :2] + slopes[:, 3:4] * (flags[:, 1:] - flags[:, :1])
    np.testing.assert_allclose(effects.draws()[:, :2, 0], total, atol=1e-5)
    mean = drawn.intercepts()[:, 4] + slopes[:, 1] + 4 * slopes[:, 2] + slopes[:, 3] * flags[:, 2]
    np.testing.assert_allclose(drawn.do({"group": "c", "x": 4}, "y").draws()[:, 0], mean, atol=1e-5)
    assert np.mean(drawn.variances()[:, 4]) == pytest.approx(1, abs=0.06)
    assert np.isnan(drawn.variances()[:, 3]).all()


def test_a_categorical_cause_needs_no_table_of_its_own():
    data, chain = LARGE[["y", "alarm", "flag"]], np.eye(3, k=1)
    drawn = jaxdag.draw_parameters([chain, chain * [0, 0, 1]], data, count=10)
    tables = drawn.probability_tables("flag")["alarm",][..., 1]
    effects = drawn.effects("alarm", "flag")
    assert effects.outcomes == ("flag=True",)
    np.testing.assert_allclose(effects.draws()[:, 0], np.diff(tables), atol=1e-6)


def test_too_many_levels_are_refused():
    data = {"label": [f"c{row % 101}" for row in range(4000)], "x": LARGE["x"]}
    with pytest.raises(jaxdag.InputError, match="'label' has 101 levels"):
        jaxdag.fit(data)

"""The additive score, against marginal likelihoods that are computed from the rows."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats

import jaxdag
from jaxdag._api.problem import prepare
from jaxdag._data.wild import wild_values
from jaxdag._graphs.dag import listed_members, pad
from jaxdag._model.additive import forms
from jaxdag._model.additive.basis import RAMPS
from jaxdag._model.copies import FamilyBatch
from jaxdag._spaces.scorer import toggled_sets
from tests import brute
from tests.helpers import CURVED_DAG, clinic, curved, gaussian

pytestmark = pytest.mark.filterwarnings("ignore::jaxdag.DataWarning")


def regressions(data, weights=None, interventions=None):
    problem = prepare(data, "additive", "uniform", weights, interventions)
    return problem.score._conjugate(problem.data).additive


def evidence(additive, node, parents, regime=0):
    """Of each form, without its prior."""
    family = FamilyBatch(np.array([regime]), np.array([node]), pad([parents], 4))
    return additive.log_evidence(family)[:, 0] - np.log(forms.FORM_PRIOR)


@pytest.mark.parametrize("parents", [(), (1,), (0, 1, 2)])
def test_each_form_has_the_marginal_likelihood_of_its_model(parents):
    rows, data = 150, curved(150, seed=0)
    additive, x = regressions(data), data.to_numpy()
    basis, found = additive.basis, evidence(additive, 3, parents)
    assert found[forms.LINEAR] == pytest.approx(brute.bge(x, 3, parents))

    # A column is the mean over a value's interval, which matters only for the row on a knot.
    columns, knots, scores = basis.design(x), basis.child_knots[3], basis.scores[3]
    value, ramps = columns[:, 3], columns[:, basis.own_columns[3, -RAMPS:]]
    np.testing.assert_allclose(ramps.sum(axis=1), np.interp(value, knots, scores), atol=1e-3)
    sides = [np.searchsorted(knots[1:-1], value + step) for step in (-1e-9, 1e-9)]
    jacobian = np.log(np.diff(scores) / np.diff(knots))[sides].sum() / 2 - (len(knots) - 2)
    counts = np.bincount(basis.ramp_of[3][sides].ravel()) / 2

    def covariance(blocks):
        return np.eye(rows) + 1 + sum(block @ block.T / 0.5 for block in blocks)

    def student(response, blocks, freedom):
        shape = covariance(blocks) * 0.5 / freedom
        return stats.multivariate_t(shape=shape, df=freedom).logpdf(response)

    shapes = [basis.parent_columns(parent, x) for parent in parents]
    bends, spread = additive.screen.bends[3], np.sqrt(additive.screen.scales[3])
    curves = [spread * (x if bends[u] else x[:, :1]) for u, x in zip(parents, shapes, strict=True)]
    expected = [
        student(ramps.sum(axis=1), [block[:, 1:2] for block in shapes], 3 + len(parents))
        + jacobian,
        student(value, curves, 3),
        student(ramps.sum(axis=1), curves, 3) + jacobian,
    ]
    np.testing.assert_allclose(found[1:-1], expected, atol=0.01)

    noise, prior = (
        stats.multivariate_normal(cov=covariance(curves)),
        stats.chi(3 / RAMPS, scale=12**0.5),
    )

    def log_joint(logs):
        slopes = np.exp(logs)
        return noise.logpdf(slopes @ ramps.T) + logs @ (counts + 1) + prior.logpdf(slopes).sum(-1)

    mode = optimize.minimize(lambda logs: -log_joint(logs), np.zeros(RAMPS))
    proposal = stats.multivariate_t(mode.x, 1.5 * mode.hess_inv, df=8, seed=0)
    points = proposal.rvs(20_000)
    weights = log_joint(points) - proposal.logpdf(points)
    assert found[forms.BENT] == pytest.approx(
        special.logsumexp(weights, b=1 / 20_000) + jacobian, abs=0.1
    )

    # The drawn slopes have the posterior of that integral, wherever the bent form is chosen.
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(forms, "FORM_PRIOR", np.array([1e-200] * 4 + [1]))
        drawn = regressions(data).draw_family(0, 3, parents, 4000, np.random.default_rng(0))
    shares, logs = special.softmax(weights), np.log(drawn.slopes[:, 1:])
    np.testing.assert_allclose(logs.mean(axis=0), shares @ points, atol=0.05)
    np.testing.assert_allclose(
        logs.std(axis=0), np.cov(points.T, aweights=shares).diagonal() ** 0.5, rtol=0.15
    )


def test_the_compiled_score_is_the_hosts_on_a_mixed_weighted_table_with_experiments():
    rng, data = np.random.default_rng(0), clinic(300, seed=0)
    data = data.assign(bed=rng.choice(list("abcdefghij"), 300), spent=data["cost"].round().clip(0))
    data["luck"], counts = rng.normal(size=300), 1 + (rng.random(300) < 0.05)
    given = counts, {"cost": rng.random(300) < 0.3}
    problem, n = prepare(data, "additive", "uniform", *given), data.shape[1]
    additive, glm = regressions(data, *given), prepare(data, "glm", "uniform", *given).scorer
    for node in range(n):
        base = np.int32([*rng.permutation(np.delete(range(n), node))[:3], -1])
        found = problem.scorer.toggles(node, base)
        if not additive.basis.continuous[node]:
            np.testing.assert_allclose(found, glm.toggles(node, base))
            continue
        sets = -np.sort(-toggled_sets(node, base, np.arange(n)))
        families = FamilyBatch(np.full(n, problem.data.regimes[node]), np.full(n, node), sets)
        logs = additive.log_evidence(families)
        np.testing.assert_allclose(found, special.logsumexp(logs, axis=0), rtol=1e-9)
        prior = np.log(0.5) * additive.screen.flexible[node]
        np.testing.assert_allclose(logs[0], glm.toggles(node, base) + prior, rtol=1e-9)
    assert 0 < additive.screen.flexible.sum() < additive.basis.continuous.sum()


def test_exact_inference_sampling_and_search_agree_with_enumeration():
    data = curved(60, seed=1)
    additive, dags = regressions(data), brute.all_dags(4)

    def family(node, parents):
        logs = evidence(additive, node, parents)
        return special.logsumexp(logs, b=forms.FORM_PRIOR) + brute.fair(4, parents)

    logs = brute.log_weights(4, family)
    edges = np.tensordot(special.softmax(logs), dags, 1)
    assert additive.screen.flexible.any()
    assert ((edges > 0.1) & (edges < 0.9)).any()
    for method, error in ("exact", 1e-8), ("levels", 0.035):
        post = jaxdag.fit(data, score="additive", method=method)
        np.testing.assert_allclose(post.edge_probabilities(), edges, atol=max(error, 1e-6))
    assert jaxdag.find_map(data, score="additive").log_score == pytest.approx(logs.max())


def test_units_do_not_matter_and_a_weight_counts_rows():
    data = curved(200, seed=2).round({"w": 0, "z": 1})
    counts, families = np.arange(200) % 3 + 1, [(3, (1, 2)), (2, (0,)), (1, ())]
    weighted = regressions(data, counts)
    for other in (
        regressions(data * [1e-6, 3, 1e6, 0.3] + [0, 1e4, 0.5, 0], counts),
        regressions(data.loc[data.index.repeat(counts)]),
    ):
        for family in families:
            np.testing.assert_allclose(
                evidence(other, *family), evidence(weighted, *family), atol=1e-3
            )


@pytest.mark.parametrize(
    "spoil",
    [
        lambda data: data,
        lambda data: data.assign(z=data["z"].where(data["z"] > data["z"].quantile(0.4), 0)),
        lambda data: data.assign(z=data["z"].mask(data.index < 2, 1e7)),
        lambda data: (4 * data).round(),
    ],
    ids=["as it is", "zeros", "outliers", "ties"],
)
def test_curves_give_the_directions_that_a_linear_model_misses(spoil):
    posts = [jaxdag.fit(spoil(curved(1000, seed)), score="additive") for seed in range(6)]
    edges = np.mean([post.edge_probabilities() for post in posts], axis=0)
    np.testing.assert_allclose(edges, CURVED_DAG, atol=0.2)


def test_rows_with_wild_values_are_left_out_but_a_long_tail_is_not():
    data = curved(500, seed=0)
    data.loc[[3, 4], "w"] = -999
    with pytest.warns(jaxdag.DataWarning, match="-999 in 'w'.* 2 in all"):
        found = regressions(data)
    expected = regressions(data.drop([3, 4]))
    np.testing.assert_allclose(evidence(found, 3, (1, 2)), evidence(expected, 3, (1, 2)))
    tails = np.exp(np.random.default_rng(0).normal(size=(200, 1000)))
    assert np.mean([wild_values(column).any() for column in tails]) < 0.04


def test_only_the_parents_that_may_be_curved_keep_their_curves():
    """The curve of c is faint, and shows only once a and b are accounted for."""
    a, b, c, noise, *others = np.random.default_rng(0).normal(size=(12, 5000))
    y = 3 * np.cos(a) + 3 * b + 0.03 * c**2 + 0.3 * noise
    bends = regressions(np.column_stack([y, a, b, c, *others])).screen.bends[0, :-1]
    assert bends[[1, 3]].all()
    assert bends[4:].mean() < 0.3


def test_a_steep_curve_with_little_noise_points_the_right_way():
    for seed in range(8):
        a, noise = np.random.default_rng(seed).normal(size=(2, 300))
        post = jaxdag.fit(np.column_stack([a, 2 * np.tanh(2 * a) + 0.3 * noise]), score="additive")
        assert post.edge_probabilities()[0, 1] > 0.9


def test_one_value_off_the_grid_changes_little():
    data = (2 * gaussian(3, 1000, seed=0)).round() / 2
    moved = data + 0.01 * (np.arange(data.size).reshape(data.shape) == 4)
    first, second = (regressions(x).basis.resolutions for x in (data, moved))
    np.testing.assert_allclose(first, second, rtol=1e-3)


def test_wild_values_stay_if_a_rare_cause_explains_them_or_the_user_vouches_for_them():
    treated, noise = np.arange(2000) % 150 == 0, np.random.default_rng(0).normal(size=2000)
    data = pd.DataFrame({"treated": treated, "y": 15 * treated + noise})
    assert prepare(data, "additive", "fair", None).data.weights.all()
    assert not prepare(data[["y"]], "additive", "fair", None).data.weights.all()
    assert prepare(
        jaxdag.read_table(data[["y"]], continuous="y"), "additive", "fair", None
    ).data.weights.all()


def test_linear_data_get_the_linear_posterior():
    data = gaussian(4, 500, seed=4)
    found, linear = (jaxdag.fit(data, score=x).edge_probabilities() for x in ("additive", "bge"))
    np.testing.assert_allclose(found, linear, atol=1e-6)


def test_a_pile_of_zeros_has_its_probability_and_the_density_has_a_total_of_one():
    rng = np.random.default_rng(5)
    data = pd.DataFrame(
        {"y": (rng.normal(size=2000) + 0.25).clip(0).round(2), "x": rng.random(2000)}
    )
    additive = regressions(data)
    grid = np.column_stack([np.arange(-300, 900) / 100, np.zeros(1200)])
    drawn = additive.draw_family(0, 0, (), 50, rng)
    density = np.exp(drawn.log_density(additive.basis, 0, (), grid)).mean(axis=0)
    assert integrate.trapezoid(density, grid[:, 0]) == pytest.approx(1, abs=1e-3)
    assert density[300] / 100 == pytest.approx((data["y"] == 0).mean(), abs=0.06)


@pytest.mark.parametrize("rows", [3, 4, 9, 30])
def test_tiny_tables_and_constant_columns_have_finite_scores(rows):
    data = curved(rows, seed=rows).assign(same=1.5, rare=np.r_[0.5, 7.0, np.zeros(rows - 2)])
    additive, flags = regressions(data), np.random.default_rng(0).random((60, 6)) < 0.4
    nodes = np.arange(60) % 6
    families = FamilyBatch(0 * nodes, nodes, listed_members(flags & (nodes[:, None] != range(6))))
    assert np.isfinite(special.logsumexp(additive.log_evidence(families), axis=0)).all()
    drawn = additive.draw(families, np.arange(60), np.random.default_rng(0))
    assert all((np.diff(drawn.at([v]).heights(additive.basis, v)) > 0).all() for v in range(6))


def test_it_needs_rows():
    covariance = jaxdag.read_covariance(curved(50, seed=0).cov(), sample_size=50)
    with pytest.raises(jaxdag.InputError, match="additive score"):
        jaxdag.fit(covariance, score="additive")

"""The average over halves of the rows, against enumeration of the DAGs of each half."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import jaxdag
from jaxdag._api import robust
from jaxdag._data.dataset import as_dataset
from jaxdag._graphs.dag import adjacency
from jaxdag._graphs.draws import Draws
from jaxdag._inference.equivalent import within_classes
from jaxdag._support.keys import as_generator, as_key
from tests import brute
from tests.helpers import categorical, clinic, curved, fair_bge, gaussian, scorer_of

DATA = gaussian(4, 60, seed=0)


def of_each_half(count, key=0):
    rngs = [as_generator(as_key(key), f"halves {pair}") for pair in range(count // 2)]
    halves = [half for rng in rngs for half in as_dataset(DATA).halves(rng)]
    logs = [brute.log_weights(4, fair_bge(DATA[half.weights > 0])) for half in halves]
    return np.tensordot(special.softmax(logs, axis=1), brute.all_dags(4), 1)


@pytest.mark.parametrize("method", ["exact", "levels"])
def test_it_is_the_mean_of_the_halves_posteriors(method):
    post, expected = jaxdag.fit(DATA, robust=6, method=method), of_each_half(6)
    assert post.diagnostics.converged
    assert post.diagnostics.resamples == 6
    np.testing.assert_allclose(post.edge_probabilities(), expected.mean(axis=0), atol=0.03)
    assert abs(post.edge_probabilities() - jaxdag.fit(DATA).edge_probabilities()).max() > 0.1
    errors = expected.reshape(3, 2, 4, 4).mean(axis=1).std(axis=0, ddof=1) / np.sqrt(3)
    np.testing.assert_allclose(post.diagnostics.mcse, errors, atol=0.025)
    logs = brute.log_weights(4, fair_bge(DATA))[brute.dag_indices(np.asarray(post.dags(200)))]
    np.testing.assert_allclose(post.log_scores(200), logs)


def test_halves_split_every_kind_of_weight():
    weights = np.r_[np.ones(50), 1e6, 0.3, 2.5, np.ones(7)]
    first, second = (x.weights for x in as_dataset(DATA, weights).halves(np.random.default_rng(0)))
    np.testing.assert_allclose(first + second, weights)
    assert min(first.min(), second.min()) == 0
    assert abs((first - second)[weights == 1].sum()) <= 1
    assert abs(first[50] - 5e5) < 3000


def test_a_dag_is_redrawn_within_its_class_by_the_prior_and_the_knowledge():
    start = np.zeros((4, 4), bool)
    start[[0, 0, 1, 2], [1, 2, 2, 3]] = True
    dags, classes = brute.all_dags(4), np.array(brute.all_cpdags(4))
    chances = np.random.default_rng(0).uniform(0.2, 0.8, (4, 4))
    model = scorer_of(DATA, prior=jaxdag.EdgePrior(chances), forbidden=[("x3", "x2")]).model
    drawn = within_classes(
        Draws.of(np.stack([start] * 3000)), model, np.zeros(4, int), np.random.default_rng(1)
    )
    allowed = (classes == classes[brute.dag_indices(start[None])]).all(axis=(1, 2)) & ~dags[:, 3, 2]
    weights = allowed * np.exp((dags * special.logit(chances)).sum(axis=(1, 2)))
    indices = brute.dag_indices(adjacency(drawn.parent_lists()))
    assert brute.goodness_of_fit(indices, weights / weights.sum()) > 0.01
    fixed = within_classes(drawn, model, np.arange(4), np.random.default_rng(1))
    np.testing.assert_array_equal(fixed.edge_frequencies(), drawn.edge_frequencies())


def test_shape_alone_cannot_settle_a_direction_but_a_collider_can():
    post = jaxdag.fit(curved(1500, seed=0), score="additive", robust=4)
    edges = np.asarray(post.edge_probabilities())
    assert edges[0, 1] == pytest.approx(1 - robust.SHAPELESS_SHARE / 2, abs=0.03)
    assert edges[0, 1] + edges[1, 0] == pytest.approx(1)
    assert edges[[1, 2], 3].min() > 0.95
    assert np.isfinite(post.predict(200).to_numpy()).all()


@pytest.mark.filterwarnings("ignore::jaxdag.DataWarning")
@pytest.mark.parametrize(
    "data",
    [
        categorical([2, 3, 2], 3000, seed=0),
        clinic(1500, seed=0).iloc[:, :4],
        pd.DataFrame(gaussian(3, 1000, seed=1)).mask(np.arange(3000).reshape(-1, 3) % 17 == 0),
    ],
    ids=["categorical", "mixed", "gaps"],
)
def test_every_kind_of_table_keeps_its_sure_links_and_its_effects(data):
    plain, post = (jaxdag.fit(data, robust=count, tolerance=0.03) for count in (False, 4))
    links = [np.asarray(x.edge_probabilities() + x.edge_probabilities().T) for x in (plain, post)]
    assert links[1][links[0] > 0.999].mean() > 0.85
    assert links[1][links[0] < 0.1].max() < 0.3
    np.testing.assert_allclose(
        post.do({}, count=200).mean(), plain.do({}, count=200).mean(), atol=0.03
    )


@pytest.mark.parametrize("rare", ["a", "z"])
def test_a_level_that_a_half_lacks_does_no_harm(rare):
    data = pd.DataFrame(DATA[:, :2]).assign(kind=[rare, *["u", "v"] * 29, "u"])
    post = jaxdag.fit(data, robust=4, tolerance=0.03)
    assert np.isfinite(post.log_scores()).all()
    assert np.isfinite(post.check(data).comparison["log_density"]).all()


def test_a_run_that_is_cut_short_says_so_and_goes_on_from_its_checkpoint(tmp_path, monkeypatch):
    settings = {"robust": 6, "checkpoint": tmp_path / "run.jaxdag"}
    with pytest.warns(jaxdag.ConvergenceWarning, match="5 of the 6 resamples"):
        short = jaxdag.fit(DATA, max_seconds=1e-6, **settings)
    short.save(tmp_path / "short.jaxdag")
    assert "NOT CONVERGED" in jaxdag.load(tmp_path / "short.jaxdag").summary()
    whole, fitted, resample = jaxdag.fit(DATA, robust=6), [], robust.RobustRun._resample
    monkeypatch.setattr(
        robust.RobustRun, "_resample", lambda run, k: fitted.append(k) or resample(run, k)
    )
    np.testing.assert_array_equal(jaxdag.fit(DATA, **settings).dags(), whole.dags())
    assert fitted == [1, 2, 3, 4, 5]
    with pytest.raises(jaxdag.InputError, match="differs in: robust"):
        jaxdag.fit(DATA, checkpoint=settings["checkpoint"])


@pytest.mark.parametrize(
    ("data", "count", "message"),
    [
        (DATA, 5, "even number"),
        (DATA, "yes", "True, False"),
        (DATA[:6], True, "too few"),
        (jaxdag.read_covariance(pd.DataFrame(DATA).cov(), sample_size=60), True, "robust fit"),
    ],
)
def test_what_cannot_be_resampled_is_refused(data, count, message):
    with pytest.raises(jaxdag.InputError, match=message):
        jaxdag.fit(data, robust=count)

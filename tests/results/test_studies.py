import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxdag
from jaxdag._graphs.mixed import extension
from tests import brute

FORK = np.array([[0, 1, 1], [0, 0, 0], [0, 0, 0]], bool)


def test_uniform_dags_are_uniform():
    dags = np.array([jaxdag.uniform_dag(4, key=seed) for seed in range(5000)])
    assert brute.goodness_of_fit(brute.dag_indices(dags), np.full(543, 1 / 543)) > 1e-3
    orders = (dags | dags.swapaxes(1, 2)).sum(axis=(1, 2)) // 2
    expected = np.bincount(brute.all_dags(4).sum(axis=(1, 2))) / 543
    assert brute.goodness_of_fit(orders, expected) > 1e-3


def test_large_uniform_dags_have_the_known_number_of_roots():
    """In the limit a DAG has 1.488 roots on average."""
    roots = [
        (~np.asarray(jaxdag.uniform_dag(20, key=seed)).any(axis=0)).sum() for seed in range(300)
    ]
    assert np.mean(roots) == pytest.approx(1.488, abs=0.11)


def test_random_dags_have_the_degree_asked_for():
    dags = np.array([jaxdag.random_dag(30, key=seed, degree=3) for seed in range(200)])
    assert not brute.ancestors(dags).diagonal(axis1=1, axis2=2).any()
    assert 2 * dags.sum() / 200 / 30 == pytest.approx(3, abs=0.1)
    assert np.triu(dags).sum() / dags.sum() == pytest.approx(0.5, abs=0.03)
    assert jaxdag.random_dag(30, degree=20, max_parents=2).sum(axis=0).max() == 2


def test_gaussian_data_have_the_model_s_covariance():
    dag = jaxdag.random_dag(6, key=0, degree=3)
    made = jaxdag.simulate_gaussian(dag, 200_000, coefficients=(0.2, 0.9), variances=(0.5, 2))
    sizes = np.abs(made.coefficients)
    assert np.array_equal((sizes >= 0.2) & (sizes <= 0.9), dag)
    assert made.coefficients.min() < 0 < made.coefficients.max()
    total = np.linalg.inv(np.eye(6) - made.coefficients)
    np.testing.assert_allclose(made.data.cov(), total.T * made.variances @ total, atol=0.06)
    assert jaxdag.simulate_gaussian(dag, 1, signed=False).coefficients.min() == 0


def test_categorical_data_follow_their_tables():
    made = jaxdag.simulate_categorical(FORK.T, 20_000, levels=[2, 3, 4], concentration=2)
    joint = np.einsum("bca,b,c->abc", *made.tables)
    outcomes = np.ravel_multi_index(made.data.to_numpy(int).T, (2, 3, 4))
    assert brute.goodness_of_fit(outcomes, joint.ravel()) > 1e-3


def test_an_extension_is_in_its_class():
    classes = brute.all_cpdags(4)
    members = brute.dag_indices(np.array([extension(graph) for graph in classes]))
    np.testing.assert_array_equal(classes[members], classes)


def test_distances_and_rates_of_a_small_case():
    chain = np.array([[0, 0, 1], [1, 0, 0], [0, 0, 0]], bool)
    ways = "cpdag", "dag", "skeleton"
    assert [jaxdag.compare(chain, FORK, by=by).shd for by in ways] == [0, 1, 0]
    assert [jaxdag.compare(FORK.T, FORK, by=by).shd for by in ways] == [2, 2, 0]
    assert dataclasses.astuple(jaxdag.compare(chain, FORK, by="dag"))[1:5] == (1, 1, 0.5, 0.25)
    assert np.isnan(jaxdag.compare(chain, np.zeros((3, 3))).tpr)


def test_names_are_matched_where_both_sides_have_them():
    truth = pd.DataFrame(FORK.T, list("abc"), list("abc"))
    turned = truth.iloc[::-1, [1, 2, 0]]
    data = jaxdag.simulate_gaussian(turned, 500).data
    assert list(data) == list("bca")
    for estimate in (turned, jaxdag.fit(data), jaxdag.find_map(data)):
        assert jaxdag.compare(estimate, truth).shd == 0
    with pytest.raises(jaxdag.InputError, match="truth names 'z'"):
        jaxdag.compare(turned, truth.rename(columns={"a": "z"}, index={"a": "z"}))


@pytest.mark.parametrize("seed", range(3))
def test_areas_match_their_definitions_with_ties(seed):
    truth, off = np.asarray(jaxdag.random_dag(12, key=seed)), ~np.eye(12, dtype=bool)
    scores = np.round(np.random.default_rng(seed).random((12, 12)) * 0.7 + 0.3 * truth, 1)
    found, true, false = (
        jaxdag.compare(scores, truth, by="dag"),
        scores[truth],
        scores[off & ~truth],
    )
    assert found.auroc == pytest.approx(stats.mannwhitneyu(true, false)[0] / true.size / false.size)
    precisions = [(true >= x).sum() / (scores[off] >= x).sum() for x in true]
    assert found.auprc == pytest.approx(np.mean(precisions))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxdag.simulate_gaussian(FORK | FORK.T, 5), "dag has a cycle"),
        (lambda: jaxdag.simulate_gaussian(FORK, 5, coefficients=1), "coefficients must be a range"),
        (lambda: jaxdag.simulate_categorical(FORK, 5, levels=[2, 2]), "one number, or 3"),
        (lambda: jaxdag.simulate_categorical(np.tri(40, k=-1), 5), "fewer parents"),
        (lambda: jaxdag.compare(np.eye(2), FORK), "2 variables and the truth 3"),
        (lambda: jaxdag.compare(-1.0 * FORK, FORK), "must hold probabilities"),
        (lambda: jaxdag.cpdag([[0, 1]]), "dag must be a square"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(jaxdag.InputError, match=message):
        call()


def test_the_false_discovery_rate_is_a_share_of_the_edges_found():
    truth, found = np.eye(4, k=1, dtype=bool), np.triu(np.ones((4, 4), bool), 1)
    assert jaxdag.compare(found, truth, by="dag").fdr == 0.5
    assert np.isnan(jaxdag.compare(found & False, truth).fdr)

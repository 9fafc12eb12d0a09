import jax
import numpy as np
import pytest
from scipy import optimize, special

import jaxdag
from jaxdag._inference.exact.prior_total import blocks_of, log_prior_total
from tests import brute
from tests.helpers import categorical, gaussian

DAGS = brute.all_dags(4)


def log_evidence(family, probability):
    prior = DAGS.sum(axis=(1, 2)) * special.logit(probability)
    return special.logsumexp(prior + brute.log_weights(4, family)) - special.logsumexp(prior)


def test_the_exact_method_finds_the_maximum_over_all_dags():
    codes = categorical([2, 3, 2, 3], 80, seed=0)

    def depth(point):
        ess, probability = np.exp(point[0]), special.expit(point[1])
        return -log_evidence(lambda v, parents: brute.bdeu(codes, v, parents, ess), probability)

    best, found = optimize.minimize(depth, [0, 0]), jaxdag.empirical_bayes(codes)
    assert found.converged
    assert found.log_evidence == pytest.approx(-best.fun, abs=1e-4)
    assert found.score.ess == pytest.approx(np.exp(best.x[0]), rel=0.01)
    assert found.prior.probability == pytest.approx(special.expit(best.x[1]), abs=0.005)
    post = jaxdag.fit(codes, score=found.score, prior=found.prior)
    assert post.log_evidence == pytest.approx(found.log_evidence)


def test_draws_reach_the_exact_maximum_with_tiers_and_experiments():
    x = gaussian(5, 40, seed=3, density=0.4)
    settings = {
        "fixed": "alpha_mu",
        "tiers": [["x0", "x1"], ["x2", "x3", "x4"]],
        "interventions": {"x2": np.arange(40) < 10},
    }
    exact, drawn = (
        jaxdag.empirical_bayes(x, method=method, **settings) for method in ("exact", "draws")
    )
    assert (drawn.converged, drawn.log_evidence, drawn.score.alpha_mu) == (True, None, 1)
    del settings["fixed"]
    reached = jaxdag.fit(x, score=drawn.score, prior=drawn.prior, **settings).log_evidence
    first = jaxdag.fit(x, prior=jaxdag.EdgePrior(0.1), **settings).log_evidence
    assert first + 1 < exact.log_evidence - 0.1 < reached <= exact.log_evidence + 1e-6


@pytest.mark.parametrize("density", [0.05, 0.15])
def test_a_planted_edge_density_is_recovered(density):
    """The DAG is drawn from the prior itself, by the kernel on tables with no data."""
    flat = jaxdag.pure.Tables(*jax.jit(prior_tables)(density))
    truth = np.asarray(jax.jit(last_draw)(flat))
    data = jaxdag.simulate_gaussian(truth, 500, coefficients=(0.4, 0.8)).data
    found = jaxdag.empirical_bayes(
        data, prior=jaxdag.EdgePrior(0.5), fixed=["alpha_mu", "alpha_w"], method="draws"
    )
    assert found.converged
    assert found.prior.probability == pytest.approx(density, rel=2 / truth.sum() ** 0.5)


def prior_tables(density):
    lists = np.array([np.delete(np.arange(16), v) for v in range(16)])
    sizes = np.bitwise_count(np.arange(2**15))
    return lists, np.tile(sizes, (16, 1)) * jax.scipy.special.logit(density)


def last_draw(tables):
    kernel, keys = jaxdag.pure.kernel(tables), jax.random.split(jax.random.key(0), 200)
    state = kernel.init(np.zeros((16, 16), bool), keys[0])
    return jax.lax.scan(lambda state, key: kernel.step(key, state), state, keys[1:])[0].position


@pytest.mark.parametrize(
    ("ranks", "most"), [([0, 0, 0, 0], 3), ([0, 0, 0, 0], 1), ([0, 1, 1, 1], 2), ([0, 0, 1, 1], 3)]
)
def test_the_priors_total_matches_enumeration(ranks, most):
    possible = (np.array(ranks)[:, None] <= ranks) & ~np.eye(4, dtype=bool)
    allowed = ~(DAGS & ~possible).any(axis=(1, 2)) & (DAGS.sum(axis=1).max(axis=1) <= most)
    blocks = blocks_of(possible, np.zeros_like(possible))
    with jax.enable_x64(True):
        total = jax.jit(
            lambda x: sum(k * log_prior_total(x, *block, most) for block, k in blocks.items())
        )
        assert float(total(-0.7)) == pytest.approx(
            special.logsumexp(-0.7 * DAGS[allowed].sum((1, 2)))
        )


def test_what_cannot_be_fitted_is_explained():
    x = gaussian(4, 30, seed=0)
    for settings, words in [
        ({"fixed": "alpha"}, "Did you mean"),
        ({"score": "bic"}, "Bayesian score"),
        ({"method": "draws", "forbidden": [("x0", "x1")]}, "fixed='probability'"),
    ]:
        with pytest.raises(jaxdag.InputError, match=words):
            jaxdag.empirical_bayes(x, **settings)

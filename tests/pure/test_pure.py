import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax
from scipy import special, stats

import jaxdag
from jaxdag import pure
from jaxdag._graphs.dag import parent_lists
from jaxdag._spaces.codebook import Codebook
from jaxdag._spaces.outside import estimate_outside
from jaxdag._spaces.scorer import TracedScorer
from tests import brute
from tests.helpers import SMALL, categorical, fair_bge, gaussian, linear, scorer_of

X, CODES, DAGS = gaussian(4, 25, seed=0), categorical([2, 3, 2, 5], 40, seed=0), brute.all_dags(4)
KEY = jax.random.key(0)


def edges_of(x):
    return np.tensordot(brute.posterior(4, fair_bge(x)), DAGS, 1)


def fair_bdeu(v, parents):
    return brute.bdeu(CODES, v, parents, ess=3) + brute.fair(4, parents)


@pytest.mark.parametrize(("x64", "error"), [(False, 2e-3), (True, 1e-8)])
@pytest.mark.parametrize(
    ("data", "score", "family"),
    [(X, "auto", fair_bge(X)), (CODES * 7 - 3, jaxdag.BDeu(ess=3), fair_bdeu)],
    ids=["bge", "bdeu"],
)
def test_scores_and_evidence_match_enumeration(data, score, family, x64, error):
    @jax.jit
    def run(data, weights):
        model = pure.model(data, score=score, weights=weights)
        return jax.vmap(pure.local_scores, (None, 0))(model, DAGS), pure.log_evidence(model)

    padding = np.full((3, 4), np.nan if data is X else 99)
    with jax.enable_x64(x64):
        scores, evidence = run(np.r_[padding, data], np.arange(len(data) + 3) >= 3)
    assert evidence.dtype == (np.float64 if x64 else np.float32)
    expected = brute.log_weights(4, family)
    prior = brute.log_weights(4, lambda _, parents: brute.fair(4, parents))
    np.testing.assert_allclose(np.sum(np.asarray(scores), axis=1), expected, atol=error, rtol=0)
    assert float(evidence) == pytest.approx(
        special.logsumexp(expected) - special.logsumexp(prior), abs=error
    )


def test_the_gradient_by_an_edge_weight_is_its_probability_whatever_is_ruled_out():
    forbidden, required = np.zeros((2, 4, 4), bool)
    forbidden[0, 1] = required[3, 2] = True
    tilts = np.random.default_rng(0).normal(size=(3, 4, 4))

    def evidence(tilt):
        knowledge = {"forbidden": forbidden, "required": required, "max_parents": 2}
        return pure.log_evidence(pure.model(X, log_edge_weights=tilt, **knowledge), normalize=False)

    allowed = ~DAGS[:, 0, 1] & DAGS[:, 3, 2] & (DAGS.sum(axis=1).max(axis=1) <= 2)
    logs = np.where(allowed, brute.log_weights(4, fair_bge(X)), -np.inf)
    expected = np.tensordot(
        special.softmax(logs + np.tensordot(tilts, DAGS, ((1, 2),) * 2), 1), DAGS, 1
    )
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(evidence)))(tilts), expected, atol=1e-4)


def bge_model(numbers):
    score = jaxdag.BGe(alpha_mu=numbers[0], alpha_w=5 + numbers[1], mean=numbers[2])
    prior = jaxdag.EdgePrior(numbers[3] * np.tri(4, k=1))
    moved = X.copy() + numbers[4] * np.eye(25, 4)  # JAX 0.10 fails on one array in two precisions.
    return pure.model(moved, score=score, prior=prior, max_parents=2)


def bdeu_model(numbers):
    weights = 1 + numbers[1] * (np.arange(40) % 3)
    return pure.model(CODES, score=jaxdag.BDeu(ess=numbers[0]), weights=weights, max_parents=2)


def wishart_model(numbers):
    return pure.model(X.copy(), score=jaxdag.DAGWishart(a=4 + numbers[0], U=numbers[1] + np.eye(4)))


@pytest.mark.parametrize("model_of", [bge_model, bdeu_model, wishart_model])
def test_gradients_match_finite_differences(model_of):
    def value(numbers):
        model = model_of(numbers)
        sums = pure.subset_sums(pure.tables(model).log_weights)
        chain = pure.local_scores(model, np.eye(4, k=1, dtype=bool))
        return pure.log_evidence(model) + sums[:, 5].sum() / 3 + chain.sum() / 7

    point, steps = np.array([0.7, 1.3, 0.2, 0.4, 0.5]), 1e-5 * np.eye(5)
    with jax.enable_x64(True):
        both = jax.jit(jax.value_and_grad(value))
        slopes = np.asarray(both(point)[1])
        differences = [float(both(point + h)[0] - both(point - h)[0]) / 2e-5 for h in steps]
    assert abs(slopes[0]) > 0.01
    np.testing.assert_allclose(slopes, differences, atol=1e-5)


def test_subset_sums_of_nothing_have_a_gradient_of_zero():
    logs = jnp.array([-jnp.inf, -jnp.inf, 0.0, jnp.log(3.0)])
    np.testing.assert_allclose(jnp.exp(pure.subset_sums(logs)), [0, 0, 1, 4], rtol=1e-6)
    expected = [[1, 0, 0, 0], [0, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0.25, 0.75]]
    np.testing.assert_allclose(jax.jacrev(pure.subset_sums)(logs), expected, atol=1e-6)


def test_the_kernel_is_a_valid_gibbs_block_in_a_scan():
    """The graph and a flag that picks one of two data sets are drawn in turn."""
    models = [pure.model(x) for x in (X[:8], X[:8, ::-1])]
    logs = jnp.stack([pure.tables(model).log_weights for model in models])
    lists = pure.tables(models[0]).candidates

    def chain(key):
        def step(carry, key):
            (state, flag), keys = carry, jax.random.split(key)
            state, info = pure.kernel(pure.Tables(lists, logs[flag])).step(keys[0], state)
            scores = jnp.stack([pure.local_scores(model, state.position).sum() for model in models])
            return (state, jax.random.categorical(keys[1], scores)), info.log_score - scores[flag]

        keys = jax.random.split(key, 31)
        state = pure.kernel(pure.Tables(lists, logs[0])).init(np.zeros((4, 4), bool), keys[0])
        (state, flag), errors = lax.scan(step, (state, 0), keys[1:])
        return state.position, flag, errors

    dags, flags, errors = jax.jit(jax.vmap(chain))(jax.random.split(KEY, 8000))
    joint = special.softmax([brute.log_weights(4, fair_bge(x)) for x in (X[:8], X[:8, ::-1])])
    outcomes = np.asarray(flags) * len(DAGS) + brute.dag_indices(np.asarray(dags))
    assert brute.goodness_of_fit(outcomes, joint.ravel()) > 1e-3
    assert brute.goodness_of_fit(outcomes % len(DAGS), joint[0] / joint[0].sum()) < 1e-6
    assert abs(errors).max() < 1e-3


def test_the_kernel_goes_on_from_a_replaced_position():
    """From exact draws, one step keeps the posterior. From the empty DAG it is still far off."""
    kernel, exact = pure.kernel(pure.tables(pure.model(X))), brute.posterior(4, fair_bge(X))

    def step(key, position):
        state = kernel.init(np.zeros((4, 4), bool), jax.random.fold_in(key, 1))
        return kernel.step(key, state._replace(position=position))[0].position

    drawn = DAGS[np.random.default_rng(0).choice(len(DAGS), 20_000, p=exact)]
    run, keys = jax.jit(jax.vmap(step)), jax.random.split(KEY, len(drawn))
    kept, fresh = (
        brute.dag_indices(np.asarray(run(keys, dags))) for dags in (drawn, drawn & False)
    )
    assert brute.goodness_of_fit(kept, exact) > 1e-3
    assert brute.goodness_of_fit(fresh, exact) < 1e-9


@pytest.mark.parametrize("x64", [False, True])
def test_from_data_to_effects_in_one_jit_over_data_sets_hyperparameters_and_keys(x64):
    @jax.jit
    @jax.vmap
    @chex.assert_max_traces(n=1)
    def pipeline(key, data, alpha_mu):
        model, keys = (
            pure.model(data, score=jaxdag.BGe(alpha_mu=alpha_mu)),
            jax.random.split(key, 1001),
        )
        tables = pure.tables(model, pure.candidates(model, 3))
        samples = pure.sample(keys[0], tables, sampler=SMALL, tolerance=0.015, max_sweeps=3000)
        return samples, jax.vmap(pure.effects, (0, None, 0))(keys[1:], model, samples.dags(1000))

    data, strengths = np.stack([3 * X + 1, gaussian(4, 25, seed=1)]), np.array([1.0, 0.2])
    chex.clear_trace_counter()
    with jax.enable_x64(x64):
        pipeline(jax.random.split(jax.random.key(1)), data[::-1], strengths + 1)
        samples, effects = pipeline(jax.random.split(KEY), data, strengths)
        assert samples.dags(7).shape == (2, 7, 4, 4)
        samples, effects = jax.device_get((samples, effects))
        broken = pipeline(jax.random.split(KEY), data * np.nan, strengths)[0]
    assert (samples.converged.all(), np.any(np.asarray(broken.converged))) == (True, False)
    assert effects.dtype == samples.mcse.dtype == (np.float64 if x64 else np.float32)
    np.testing.assert_allclose(samples.edge_probabilities[0], edges_of(X), atol=0.04)
    for place, (x, alpha_mu) in enumerate(zip(data, strengths, strict=True)):
        post = jaxdag.fit(x, score=jaxdag.BGe(alpha_mu=alpha_mu))
        assert samples.log_scores[place].max() == pytest.approx(post.best_dag().log_score, abs=1e-3)
        np.testing.assert_allclose(effects[place].mean(axis=0), post.effects().mean(), atol=0.08)
        np.testing.assert_allclose(effects[place].std(axis=0), post.effects().std(), atol=0.08)


def test_categorical_effects_follow_the_posterior_of_the_tables():
    """Setting `a` moves `c` through `b`. The tables are independent, so their means multiply."""
    rng = np.random.default_rng(0)
    a = rng.integers(3, size=40)
    b = (rng.random(40) < (a + 0.5) / 3).astype(int)
    c = np.where(rng.random(40) < 0.7, 2 * b, rng.integers(3, size=40))
    dag = np.zeros((3, 3), bool)
    dag[2, 0] = dag[0, 1] = True
    model, keys = pure.model(np.c_[b, c, a], score=jaxdag.BDeu(ess=6)), jax.random.split(KEY, 4000)

    def draw(levels):
        one = functools.partial(pure.effects, model=model, dag=dag, levels=levels, rows=512)
        return np.asarray(jax.jit(jax.vmap(one))(keys))

    of_b, of_c = (pd.crosstab(*pair).to_numpy() + 1 for pair in [(a, b), (b, c)])
    mean_b, mean_c = (counts / counts.sum(axis=1, keepdims=True) for counts in (of_b, of_c))
    expected, through = np.zeros((6, 6)), mean_b @ mean_c
    expected[4:, 0], expected[4:, 2:4] = (mean_b - mean_b[0])[1:, 1], (through - through[0])[1:, 1:]
    expected[0, 2:4], expected[1] = (mean_c[1] - mean_c[0])[1:], np.nan
    np.testing.assert_allclose((found := draw(3)).mean(axis=0), expected, atol=0.01)
    variances = stats.beta(of_b[:, 1], of_b[:, 0]).var()
    assert found[:, 5, 0].var() == pytest.approx(variances[0] + variances[2], rel=0.1)
    assert np.isnan(draw(2)).all()


def test_fit_finds_the_candidates_that_matter_and_says_when_it_cannot():
    weights = np.zeros((9, 9))
    weights[:6, 8] = 0.7
    weights[6, 7] = 1

    @jax.jit
    def run(data, sweeps):
        return pure.fit(
            KEY,
            pure.model(data),
            entries=256,
            sampler=SMALL,
            tolerance=0.02,
            max_sweeps=sweeps,
        )

    x = linear(weights, 600, seed=0)
    samples = run(x, 20_000)
    assert samples.converged
    assert (samples.candidates[8] >= 0).sum() >= 6
    np.testing.assert_allclose(
        samples.edge_probabilities, jaxdag.fit(x).edge_probabilities(), atol=0.07
    )
    weights[:8, 8] = 0.7
    bundled = run(linear(weights, 600, seed=0), 20_000)
    assert (bundled.converged, bundled.edge_probabilities[:8, 8].min()) == (True, 1)
    assert bundled.dags(5)[:, :8, 8].all()
    # Any of the nine can be the root of a star, and the hub's table has no room for that.
    star = np.zeros((9, 9))
    star[8, :8] = 1
    crowded = run(linear(star, 600, seed=0), 2000)
    assert not crowded.converged
    assert crowded.outside.max() > 0.06


def test_candidates_and_the_weight_outside_are_those_of_the_host():
    x = gaussian(7, 40, seed=2)
    dags = np.asarray(jaxdag.fit(x, max_parents=3).dags(40))
    inside = dags.any(axis=0) & (np.random.default_rng(0).random((7, 7)) < 0.6)
    codebook = Codebook.plain(parent_lists(inside, 6))
    codes = codebook.encode(dags)
    expected = estimate_outside(scorer_of(x), codebook, codes)[0].steady

    def outside(model, *arguments):
        return estimate_outside(TracedScorer(model._weights, 6, 0), *arguments)[0].steady

    with jax.enable_x64(True):
        model = pure.model(x)
        found = jax.jit(outside)(model, codebook, codes)
        greedy = np.asarray(jax.jit(pure.candidates, static_argnums=1)(model, 2))
    assert expected.max() > 0.5
    np.testing.assert_allclose(np.asarray(found), expected, atol=1e-9)
    for v, (first, second) in enumerate(greedy.tolist()):
        score, others = functools.partial(fair_bge(x), v), set(range(7)) - {v}
        assert first == max(others, key=lambda u: score([u]))
        assert second == max(others - {first}, key=lambda u: max(score([u]), score([u, first])))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda _: pure.model(X[None]), "vmap"),
        (lambda _: pure.model(X, score="mixed"), "cannot be traced"),
        (lambda _: pure.model(X, forbidden=[("a", "b")]), "no names"),
        (lambda _: pure.tables(X), "pure.model"),
        (lambda _: pure.tables(pure.model(gaussian(30, 9, seed=0))), "pure.candidates"),
        (lambda model: pure.sample(KEY, model), "pure.tables"),
        (lambda model: pure.fit(KEY, model, sampler="levels"), "such as"),
        (lambda model: pure.fit(KEY, model, tolerance=1e-4), "more groups"),
        (lambda model: pure.local_scores(model, DAGS), "vmap"),
        (lambda _: pure.effects(KEY, pure.model(CODES), DAGS[0], levels=1), "levels"),
    ],
)
def test_mistakes_are_explained_while_tracing(call, words):
    with pytest.raises(jaxdag.InputError, match=words):
        jax.eval_shape(lambda: call(pure.model(jnp.asarray(X))))


def test_float32_holds_heavy_weights_and_extreme_units():
    @jax.jit
    def scores(data, weights):
        return pure.local_scores(pure.model(data, weights=weights), DAGS[-1])

    heavy = np.full(len(CODES), 1e5, np.float32)
    with jax.enable_x64(True):
        expected = np.asarray(scores(CODES.copy(), heavy.astype(float)))
    np.testing.assert_allclose(scores(CODES, heavy), expected, rtol=1e-4)
    x, ones = X.astype(np.float32), np.ones(len(X), np.float32)
    np.testing.assert_allclose(
        scores(x * np.float32([1e18, 1e-20, 1e30, 1]), ones), scores(x, ones), rtol=1e-5
    )

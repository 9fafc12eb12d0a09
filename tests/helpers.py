"""Simulated data, and short cuts into the private layers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax

import jaxdag
from jaxdag._data.dataset import as_dataset
from jaxdag._graphs.dag import pad
from jaxdag._inference.engine.round import Round
from jaxdag._inference.engine.tempering import coupled_step
from jaxdag._model.weights import build_weights
from jaxdag._spaces import candidates, wide_tables
from jaxdag._spaces.codebook import Codebook
from jaxdag._spaces.scorer import Scorer
from jaxdag._spaces.tables import build_tables
from jaxdag._support.runtime import float64, is_traced
from tests import brute

BATCH = 2000
"""So many chains run side by side. With fewer, starting each operation takes most of the time."""

SMALL = jaxdag.Levels(groups=8, temperatures=2)
"""Tests that use it on four variables share their compiled code."""


def linear(weights, rows, seed):
    """Rows of a linear Gaussian DAG with unit noise."""
    noise = np.random.default_rng(seed).normal(size=(rows, len(weights)))
    return noise @ np.linalg.inv(np.eye(len(weights)) - weights)


def gaussian(n, rows, seed, density=0.6):
    rng = np.random.default_rng(seed)
    weights = rng.uniform(0.4, 1, (n, n)) * rng.choice([-1, 1], (n, n))
    return linear(np.triu(weights * (rng.random((n, n)) < density), 1), rows, seed)


def categorical(levels, rows, seed):
    """Codes in which each column often follows the one before it."""
    rng = np.random.default_rng(seed)
    x = rng.integers(0, levels, (rows, len(levels)))
    for v in range(1, len(levels)):
        x[:, v] = np.where(rng.random(rows) < 0.5, x[:, v - 1] % levels[v], x[:, v])
    return x


def fair_bge(x):
    return lambda v, parents: brute.bge(x, v, parents) + brute.fair(x.shape[1], parents)


def scorer_of(data, interventions=None, **settings):
    dataset = as_dataset(data, interventions=interventions)
    with float64():
        return Scorer(build_weights(dataset, **settings), dataset.names)


def tables_of(data, **settings):
    """Tables in which every possible parent is a candidate."""
    scorer = scorer_of(data, **settings)
    return tables_within(scorer, [np.flatnonzero(column) for column in scorer.possible.T])


def tables_within(scorer, lists):
    return build_tables(scorer, Codebook.plain(pad(lists, scorer.width)))


def by_node(tables):
    return [tables.table(node) for node in range(len(tables.starts))]


def small_tables(monkeypatch, least, entries):
    """Make a few variables need candidates."""
    monkeypatch.setattr(candidates, "LEAST_CANDIDATES", least)
    monkeypatch.setattr(wide_tables, "LEAST_CANDIDATES", least)
    monkeypatch.setattr(candidates, "MOST_ENTRIES", entries)
    monkeypatch.setattr("jaxdag._inference.engine.host._MOST_ENTRIES", entries)


def before_chunks(monkeypatch, act):
    """Call `act(state)` before each chunk of sweeps that the host runs."""
    step = Round.step

    def watched(self, state):
        if not is_traced(state):
            act(state)
        return step(self, state)

    monkeypatch.setattr(Round, "step", watched)


def coupled_chains(sampler, space, start, ladder, groups, sweeps):
    """The last positions and DAGs of independent groups, as [group, rung, node]."""
    keys = jax.random.split(jax.random.key(0), (groups // BATCH, BATCH))
    result = _coupled_chains(sampler, keys, space, start, jnp.array(ladder, jnp.float32), sweeps)
    return [np.asarray(out).reshape(groups, len(ladder), -1) for out in result]


@functools.partial(jax.jit, static_argnums=0)
def _coupled_chains(sampler, keys, space, start, ladder, sweeps):
    def batch(keys):
        firsts = jax.random.split(keys[0], len(keys) * len(ladder))
        states = jax.vmap(sampler._init, (0, None, None), -1)(firsts, space, start)

        def step(done, carry):
            group_keys = jax.random.split(jax.random.fold_in(keys[1], done), len(keys))
            return coupled_step(sampler, group_keys, carry[0], space, ladder, done % 2)[:2]

        states, dags = lax.fori_loop(0, sweeps, step, (states, states.blocks))
        return jax.tree.leaves(states.position)[0].T, dags.T

    return lax.map(batch, keys)


AWKWARD = ['say "hi", twice', "<b>&amp;", "$1 to $\\frac", "=SUM(A1)", "_\N{MICRO SIGN}g\\N"]


def awkward_table():
    """A collider and a lone edge, with names that other languages would take for code."""
    weights = np.zeros((5, 5))
    weights[0, 2] = weights[1, 2] = weights[3, 4] = 1
    return pd.DataFrame(linear(weights, 500, seed=0), columns=AWKWARD)


def ordered(values, levels=None):
    return pd.Categorical(values, levels, ordered=True)


CLINIC_DAG = np.array(
    [[0, 1, 1, 1, 0], [0, 0, 1, 0, 1], [0, 0, 0, 1, 1], [0, 0, 0, 0, 1], [0, 0, 0, 0, 0]], bool
)


def clinic(rows, seed, **do):
    """One child of each kind. `do` sets or maps some variables, and the noise stays the same."""
    rng = np.random.default_rng(seed)

    def value(name, natural):
        setting = do.get(name, natural)
        return np.broadcast_to(setting(natural) if callable(setting) else setting, rows)

    age = value("age", rng.normal(size=rows))
    treated = value("treated", rng.logistic(size=rows) < 1.2 * age - 0.3)
    latent = 0.8 * age - 1.5 * treated + rng.logistic(size=rows)
    grade = value("grade", np.digitize(latent, [-2, -0.5, 1]))
    logits = np.column_stack([0 * age, age - 0.5, 0.7 * grade - 1])
    ward = value("ward", (logits + rng.gumbel(size=(rows, 3))).argmax(axis=1))
    cost = 2 * treated + 0.5 * grade + np.array([0, 1, -1])[ward] + rng.normal(size=rows)
    labels = {"grade": ordered(grade, range(4)), "ward": np.array(list("abc"))[ward]}
    return pd.DataFrame({"age": age, "treated": treated, **labels, "cost": cost})


def curved(rows, seed, **do):
    """x -> y along a parabola, and y -> z <- w through a log. Variables can be set."""
    noise = dict(zip("xywz", np.random.default_rng(seed).normal(size=(4, rows)), strict=True))
    x = do.get("x", noise["x"]) + np.zeros(rows)
    y = do.get("y", x**2 / 2 + 0.5 * noise["y"]) + np.zeros(rows)
    w = 10 + 2 * noise["w"]
    z = np.exp(np.tanh(y) + 0.2 * (w - 10) + 0.3 * noise["z"])
    return pd.DataFrame({"x": x, "y": y, "w": w, "z": z})


CURVED_DAG = np.array([[0, 1, 0, 0], [0, 0, 0, 1], [0, 0, 0, 1], [0, 0, 0, 0]], bool)

"""The programs that jaxdag runs on an accelerator, each with the shapes of its arguments."""

import dataclasses
import functools
import types
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxdag
from benchmarks import kernel
from jaxdag import pure
from jaxdag._api import batches
from jaxdag._api.problem import Problem, prepare
from jaxdag._data import counting
from jaxdag._graphs import dag, draws
from jaxdag._inference.engine import chains, parallel
from jaxdag._inference.exact import recurrence
from jaxdag._inference.kernels.sampler import BaseSampler
from jaxdag._results.effects import linear, monte_carlo
from jaxdag._spaces import scorer, tables
from jaxdag._spaces.candidates import default_entries
from jaxdag._spaces.precision import SPLIT
from jaxdag._spaces.wide_tables import build_wide_tables
from jaxdag._support.devices import Workers
from jaxdag._support.runtime import ACCELERATED, Filtered

MEMORY = 15.75 * 2**30
"""That of a TPU v5e, in bytes."""

DEVICE = types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": int(MEMORY)})
"""It stands for the device when sizes are chosen."""

KEY = jax.random.key(0)


@dataclasses.dataclass(frozen=True)
class Program:
    """A function, and any budgets for its launches and host syncs.

    Attributes:
        double: Whether it computes in float64.
        one_trip: Whether the budgets are for one trip of its loop over sweeps.
        flat: Whether it must have no loop of unknown length within another loop.
        on_tpu: False for the work that a fit on a TPU leaves to the host.
    """

    name: str
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    launches: int | None = None
    syncs: int = 0
    double: bool = False
    one_trip: bool = False
    flat: bool = False
    on_tpu: bool = True


def sweeps() -> Iterator[Program]:
    """The default sweep, as `fit` runs it and as a user of `pure` does."""
    for n, *budgets in (50, 1000, 40), (500, 4000, 150):
        yield _sweep(f"sweep of fit, {n} nodes", jaxdag.Levels(), n, *budgets, flat=True)
        found = kernel.tables_of(n, 10)
        logs = np.float32([found.table(node) for node in range(n)])
        algorithm = pure.kernel(pure.Tables(found.codebook.candidates[:, :10], logs))
        keys = jax.random.split(KEY, 1024)
        states = jax.eval_shape(jax.vmap(algorithm.init), jnp.zeros((1024, n, n), bool), keys)
        step = jax.vmap(algorithm.step)
        yield Program(f"pure.kernel, {n} nodes", step, (keys, states), *budgets, flat=True)


def samplers() -> Iterator[Program]:
    """The other three, and the default one on tables that are split or have blocks."""
    yield _sweep("order sweep, 50 nodes", jaxdag.Order(), 50, 1800, 60)
    yield _sweep("partition sweep, 50 nodes", jaxdag.Partition(), 50, 14_000, 700)
    yield _sweep("structure sweep, 50 nodes", jaxdag.Structure(), 50, 27_000, 2800)
    found, plain = kernel.tables_of(50, 10), kernel.tables_of(50, 4).codebook
    split = found.space(dtype=SPLIT)
    yield _sweep("split sweep, 50 nodes", jaxdag.Levels(), 50, 1400, 40, space=split, flat=True)
    core, pilot = dag.adjacency(plain.candidates), plain.decode(np.zeros((1, 50), int))
    wide = build_wide_tables(_problem(50).scorer, core, core, pilot).space()
    yield _sweep(
        "sweep with blocks, 50 nodes", jaxdag.Levels(), 50, 2500, 40, space=wide, flat=True
    )


def fits() -> Iterator[Program]:
    """All that a default fit of Gaussian data runs on the device."""
    for n in 20, 100, 1000:
        of = f", {n} variables"
        yield _sweep("sweep" + of, jaxdag.Levels(), n, 4000, 150, flat=True)
        yield from _scoring(_problem(n).scorer, of, 200, 0)
        space, (sampler, parents) = _space(n, "sums"), _starts(jaxdag.Levels(), n)
        yield Program("start" + of, chains.start, (sampler, KEY, space, parents), 200, 10)
        lists = _shaped((16, n, 8), np.int32)
        ancestries = functools.partial(draws._map, dag.ancestry)
        yield Program("ancestors" + of, ancestries, (lists,), 200 + 4 * n, 10)
    entries = default_entries(1000, 1)
    transform = functools.partial(tables._transform, options=Filtered((20, "sums", "float32")))
    arguments = _shaped((entries,), np.float32), _shaped((entries,), np.int8)
    yield Program("subset sums", transform, arguments, 100, 10)


def counts() -> Iterator[Program]:
    """Scores and entropies of categorical data."""
    codes = np.random.default_rng(0).integers(3, size=(1000, 100))
    of_codes = prepare(codes, "bdeu", "fair", None).scorer
    yield from _scoring(of_codes, ", BDeu, 100 variables", 1800, 240)
    term = jax.tree_util.Partial(lambda counts, _: (counts * jnp.log1p(counts))[:, None])
    sums = counting.CellSums(codes.T, np.ones(len(codes)), term)
    sets = _shaped((256, 32), np.int32), _shaped((256,), np.int32), np.int32(256)
    arguments = *sums._arguments, *sets
    yield Program(
        "entropies of 256 sets", counting._sums, arguments, 900, 120, double=True, on_tpu=False
    )


def exact() -> Iterator[Program]:
    """Exact inference on 20 variables."""
    sums, by_set = _shaped((20, 2**20), np.float64), _shaped((2**20,), np.float64)
    for name, *program in [
        ("totals", recurrence.log_totals, (sums,), 1_500_000, 41_000),
        ("probabilities", recurrence.probabilities, (sums, by_set), 1_500_000, 41_000),
    ]:
        yield Program(f"exact {name}, 20 variables", *program, double=True)


def effects() -> Iterator[Program]:
    """Linear effects in 1,000 drawn DAGs."""
    conjugate = jaxdag.BGe()._conjugate(_problem(100).data)

    def all_effects(stack: Any, regimes: Any, parents: Any) -> Any:
        equations = linear.draw_equations(KEY, stack, regimes, parents)
        sources = jnp.broadcast_to(jnp.eye(100), (1000, 100, 100))
        return linear.propagate(equations, sources, jnp.zeros(100, bool))

    arguments = conjugate.regressions(), conjugate.regimes, _shaped((1000, 100, 8), np.int32)
    yield Program(
        "effects, 100 variables", all_effects, arguments, 1500, 130, double=True, on_tpu=False
    )


def simulations(score: str = "glm", launches: int = 2000) -> Iterator[Program]:
    """One pass for all effects in 50 drawn networks of 20 variables, half of them binary."""
    made = jaxdag.simulate_gaussian(dag := jaxdag.random_dag(20), 200)
    data = made.data.assign(**{name: made.data[name] > 0 for name in made.data.columns[::2]})
    networks = jaxdag.draw_parameters(dag, data, score=score, count=50)._networks
    scenarios, nodes = networks._contrasts(range(20), ())[0], np.arange(20)
    each = np.zeros((50, 20, 2), np.uint32), (np.ones((50, 20), bool), np.ones((50, 40), bool))
    points, model = np.zeros((20, monte_carlo.ROWS), np.uint32), networks.simulator._model
    arguments = jax.device_get(model), each, points, scenarios, (nodes, nodes * 0 + 1)
    name = f"simulated effects, {score}, 20 variables"
    yield Program(
        name, monte_carlo.level_shares, arguments, launches, 10, double=True, on_tpu=False
    )


def curves() -> Iterator[Program]:
    """The additive score, and its effects."""
    data = np.random.default_rng(0).lognormal(size=(400, 100)).clip(max=20)
    of_curves = prepare(data, "additive", "fair", None).scorer
    yield from _scoring(of_curves, ", additive, 100 variables", 3600, 360)
    yield from simulations("additive", 3600)


def studies() -> Iterator[Program]:
    """The first batch that a study tries. Its loops nest too deeply for a count to mean much."""
    sampler, workers = jaxdag.Levels(groups=8, temperatures=4), Workers(DEVICE)
    codes = np.random.default_rng(0).integers(2, size=(200, 10))
    for problem, of in [
        (_problem(20), "20 variables"),
        (prepare(codes, "bdeu", "fair", None), "10 binary variables"),
    ]:
        study = batches.Batches(problem, sampler, 0.01, 20_000, workers)
        item, size = (batches._model(problem), np.zeros(2, np.uint32)), study.chunk
        items = jax.tree.map(lambda x, size=size: _shaped((size, *x.shape), x.dtype), item)
        name = f"study, {size} data sets of {of}"
        on_tpu = batches.is_batched(problem, types.SimpleNamespace(platform="tpu"))
        yield Program(name, batches._fit_all, (study._shared, items), double=True, on_tpu=on_tpu)


PARTS = {
    part.__name__: part
    for part in (sweeps, samplers, fits, counts, exact, effects, simulations, curves, studies)
}


def _sweep(
    name: str, sampler: BaseSampler, n: int, *budgets: int, space: Any = None, flat: bool = False
) -> Program:
    """By default on the padded tables of a fit, whose shapes do not depend on the candidates."""
    space, (filtered, parents) = space or _space(n, sampler._queries), _starts(sampler, n)
    groups = jax.eval_shape(chains.start, filtered, KEY, space, parents)
    ladder, number = np.ones(sampler.temperatures, np.float32), np.int32(0)
    arguments = chains.Schedule(filtered, space, ladder, number, number, parents), groups
    return Program(name, parallel._advance_alone, arguments, *budgets, one_trip=True, flat=flat)


def _scoring(of_model: scorer.Scorer, of: str, *budgets: int) -> Iterator[Program]:
    for name, function, sets, free in [
        ("lattices", scorer._lattices, 2**of_model.low_bits, [of_model.low_bits]),
        ("extensions", scorer._extensions, of_model.n, []),
    ]:
        with ACCELERATED(True):
            size = scorer._batch_size(sets * of_model.cost)
        jobs = [_shaped((size, *shape), np.int32) for shape in [(), *zip([16, *free])]]
        yield Program(
            name + of, function, (of_model.model, *jobs), *budgets, double=True, on_tpu=False
        )


def _starts(sampler: BaseSampler, n: int) -> tuple[Filtered[BaseSampler], Any]:
    sampler = chains.sized(sampler, n, DEVICE)
    return Filtered(sampler), _shaped((sampler.groups, n), np.int32)


def _space(n: int, queries: tables.Queries) -> Any:
    return tables.outline(n, min(scorer.SLOTS, n - 1), default_entries(n, 1), queries)


def _problem(n: int) -> Problem:
    return prepare(np.random.default_rng(0).normal(size=(2 * n + 200, n)), "auto", "fair", None)


_shaped = jax.ShapeDtypeStruct

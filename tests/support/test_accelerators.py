"""What can be checked of GPUs and TPUs without one."""

import dataclasses
import re
import types

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export
from jax.extend.core import jaxprs_in_params

import jaxdag
from jaxdag import pure
from jaxdag._api.batches import batch_size, is_batched
from jaxdag._api.problem import prepare
from jaxdag._graphs import dag
from jaxdag._inference.engine import chains
from jaxdag._inference.search import restarts
from jaxdag._spaces.scorer import TracedScorer
from jaxdag._spaces.wide_space import WideSpace
from jaxdag._spaces.wide_tables import build_wide_tables
from jaxdag._support.runtime import ACCELERATED, Filtered
from tests.helpers import categorical, gaussian, scorer_of, small_tables, tables_of

X, CODES, KEY = gaussian(5, 30, seed=0), categorical([2, 3, 2, 3, 2], 30, seed=0), jax.random.key(0)

SAMPLERS = [
    jaxdag.Levels(groups=4),
    jaxdag.Partition(groups=4),
    jaxdag.Order(groups=4),
    jaxdag.Structure(groups=4),
    jaxdag.Structure(groups=4, proposal="exact"),
]


def accelerator(gigabytes):
    return types.SimpleNamespace(
        platform="gpu", memory_stats=lambda: {"bytes_limit": gigabytes * 2**30}
    )


def lowers(function, *arguments):
    """For both kinds at once. The text has no callback, and no product of a lower precision."""
    leaves, tree = jax.tree.flatten(arguments)
    flat = jax.jit(lambda *leaves: jax.tree.leaves(function(*tree.unflatten(leaves))))
    text = export.export(flat, platforms=["cuda", "tpu"])(*leaves).mlir_module()
    assert "callback" not in re.sub(r"#loc.*", "", text)
    assert all("HIGHEST" in line for line in re.findall(r"stablehlo\.dot_general.*", text))
    return text


def dtypes(jaxpr):
    """Of every value that it computes."""
    for equation in jaxpr.eqns:
        yield from (str(variable.aval.dtype) for variable in equation.outvars)
        for inner in jaxprs_in_params(equation.params):
            yield from dtypes(inner)


def chunk(sampler, space):
    groups = chains.start(Filtered(sampler), KEY, space, jnp.zeros(5, jnp.int32))
    ladder = np.linspace(1, 0.5, sampler.temperatures, dtype=np.float32)
    return chains.advance(
        chains.Schedule(Filtered(sampler), space, ladder, jnp.int32(0), jnp.int32(1)), groups
    )


@pytest.mark.parametrize("gain", [1, 10**6], ids=["single", "split"])
@pytest.mark.parametrize("sampler", SAMPLERS, ids=lambda sampler: type(sampler).__name__)
def test_every_kernel_lowers_with_32_bit_numbers_only(sampler, gain):
    """A complex64 is two of those. The computation around the kernel may be in float64."""
    tables = tables_of(X)
    tables = dataclasses.replace(tables, logs=gain * tables.logs)
    space = tables.space(queries=sampler._queries)
    assert space._sums.dtype == (np.float32 if gain == 1 else np.complex64)
    with jax.enable_x64(gain > 1):
        traced = jax.jit(chunk).trace(sampler, space)
        assert "while" in lowers(chunk, sampler, space)
    assert not {"float64", "int64", "uint64", "complex128"} & set(dtypes(traced.jaxpr))


def test_the_kernel_of_a_wide_space_and_the_search_lower():
    scorer, core = scorer_of(X, space=jaxdag.SearchSpace(plus_one=True)), np.eye(5, k=1, dtype=bool)
    draws = tables_of(X).codebook.decode(np.zeros((4, 5), int))
    space = build_wide_tables(scorer, core, core, draws).space()
    assert isinstance(space, WideSpace)
    lowers(chunk, SAMPLERS[0], space)
    search = restarts.traced_search(TracedScorer.within(jax.device_put(scorer.model), 2**8))
    origins = restarts.origins_at(np.zeros((2, 5, 5), bool), np.zeros((2, 9), np.float32))
    lowers(lambda *origin: search(type(origins)(*origin), jnp.asarray(core), 2), *origins)


@pytest.mark.parametrize(
    ("data", "score"),
    [
        (X, "bge"),
        (X, "bic"),
        (CODES, "bdeu"),
        (CODES, "bic"),
        (CODES, "fnml"),
        (np.c_[X, CODES], "mixed"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_every_score_lowers(data, score):
    mask = np.arange(30)[:, None] < np.arange(data.shape[1]) % 2
    model, nodes = (
        prepare(data, score, "fair", None, mask).scorer.model,
        np.arange(5, dtype=np.int32),
    )
    with jax.enable_x64(True):
        text = lowers(
            lambda model, v: [model.lattice(v[0], v[1:3], v[3:]), model.extensions(v[0], v[1:])],
            model,
            nodes,
        )
    assert "f64" in text


def test_bdeu_counts_in_another_way_on_an_accelerator():
    """Only the form for a CPU sorts the rows."""
    score, nodes = scorer_of(CODES).model.score, np.arange(5, dtype=np.int32)
    extensions = jax.jit(lambda score, v: score.extensions(v[0], v[1:3], v[3:]))
    with jax.enable_x64(True):
        leaves, tree = jax.tree.flatten(score)
        flat = jax.jit(lambda leaves, v: extensions(tree.unflatten(leaves), v))
        texts = [
            export.export(flat, platforms=[name])(leaves, nodes).mlir_module()
            for name in ("cpu", "cuda", "tpu")
        ]
    assert ["stablehlo.sort" in text for text in texts] == [True, False, False]


def test_the_pure_layer_lowers_and_gives_the_same_in_an_accelerators_batches():
    def tables(x, codes):
        models = pure.model(x), pure.model(codes)
        return [pure.tables(model, pure.candidates(model, 2)) for model in models]

    def everything(x):
        samples = pure.fit(KEY, model := pure.model(x), entries=40, sampler=SAMPLERS[0])
        graph = samples.dags(1)[0]
        lists = dag.parent_lists(graph, 4)
        slopes = jax.grad(lambda x: pure.log_evidence(pure.model(x)))(x)
        return (
            pure.effects(KEY, model, graph),
            slopes,
            dag.equivalence_class(lists, jnp.zeros(5, jnp.int32)),
        )

    expected = jax.jit(lambda: tables(X, CODES))()
    with ACCELERATED(True):
        chex.assert_trees_all_close(jax.jit(tables)(X, CODES), expected, atol=1e-3)
    lowers(tables, X, CODES)
    lowers(lambda codes: pure.effects(KEY, pure.model(codes), jnp.eye(5, k=1), levels=3), CODES)
    assert "dot_general" in lowers(everything, X)


def test_sizes_follow_the_device_and_its_memory():
    cpu, small, large = jax.devices("cpu")[0], accelerator(1), accelerator(80)
    groups = [chains.sized(jaxdag.Levels(), 100, device).groups for device in (cpu, small, large)]
    assert groups == [16, 256, 512]
    assert chains.sized(jaxdag.Levels(), 500, large).groups == 128
    assert chains.sized(jaxdag.Levels(groups=6), 100, large).groups == 6
    assert [batch_size(2**18, device) for device in (cpu, small, large)] == [2, 1, 145]


@pytest.fixture
def guarded():
    """For all threads, which the context manager would not reach."""
    jax.config.update("jax_transfer_guard", "disallow")
    yield
    jax.config.update("jax_transfer_guard", "allow")


@pytest.mark.usefixtures("guarded")
@pytest.mark.parametrize(
    ("data", "method"),
    [(X, "levels"), (X, "exact"), (CODES, "levels")],
    ids=["levels", "exact", "codes"],
)
def test_a_run_makes_no_implicit_transfer(data, method, tmp_path):
    post = jaxdag.fit(data, method=method, tolerance=0.03, checkpoint=tmp_path / "c")
    assert post.diagnostics.converged
    assert jax.device_get(post.cpdag_probabilities()).any()
    assert jax.device_get(post.effects().mean()).any()
    assert jaxdag.find_map(data).optimal
    with pytest.raises(jax.errors.JaxRuntimeError, match="Disallowed"):
        jnp.sin(np.ones(3))


@pytest.mark.usefixtures("guarded")
def test_nor_does_one_that_chooses_candidates(monkeypatch):
    small_tables(monkeypatch, 3, 40)
    assert jaxdag.fit(X, method="levels", tolerance=0.1).diagnostics.outside.any()


def test_new_data_of_the_same_shape_are_not_traced_again(monkeypatch):
    jaxdag.fit(X, method="levels", tolerance=0.05).effects(count=10)
    chex.clear_trace_counter()
    for name in (
        "_inference.kernels.levels.Levels._sweep",
        "_model.weights.FamilyWeights.lattice",
        "_spaces.lattice.sum_transform_with_draws",
    ):
        monkeypatch.setattr(f"jaxdag.{name}", chex.assert_max_traces(lambda *_: None, n=0))
    assert jaxdag.fit(gaussian(5, 30, seed=1), method="levels", key=1, tolerance=0.05).num_draws


def test_a_tpu_batches_only_the_studies_that_need_no_search():
    problems = [prepare(gaussian(n, 30, seed=0), "bge", "fair", None) for n in (10, 20)]
    for platform, expected in ("tpu", [True, False]), ("gpu", [True, True]):
        device = types.SimpleNamespace(platform=platform)
        assert [is_batched(problem, device) for problem in problems] == expected

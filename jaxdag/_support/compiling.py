"""How the computations that the host starts are compiled."""

import functools
import gc
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxdag._support.program_cache import cache_folder, entry_for, keep_program, load_program
from jaxdag._support.runtime import ACCELERATED, current_device, in_this_context, running_on

_CPU_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
}
"""LLVM's higher levels double the time to compile, and give no quicker code. Each core already has
a computation of its own, so threads within one only get in each other's way."""

_JOINS_LOOPS = jax.__version_info__ >= (0, 11)
"""Whether XLA puts nested loops into one piece of machine code unasked."""

_MOST_SHAPES = 20
"""The programs for one shape of problem take about 35 MB if it is solved exactly."""

_SHAPES: dict[tuple[Any, ...], int] = {}


def make_room_for(problem: PyTree, weight: int = 1) -> None:
    """Have JAX forget what it has compiled, once that is for too many shapes of problem.

    Its caches count entries and not bytes, so they would otherwise grow by gigabytes. A problem
    whose programs are larger has a `weight` above one.
    """
    leaves = jax.tree.leaves(problem)
    shape = tuple(getattr(leaf, "shape", type(leaf)) for leaf in leaves)
    if shape not in _SHAPES and sum(_SHAPES.values()) + weight > _MOST_SHAPES:
        _SHAPES.clear()
        _program.cache_clear()
        jax.clear_caches()
        gc.collect()
    _SHAPES[shape] = weight


class Program:
    """A jitted function. What it compiles for one device is kept in the cache folder."""

    def __init__(self, function: Callable[..., Any], donated: tuple[int, ...], cpu: bool) -> None:
        self._identity, self._lock = (function, donated, cpu), threading.Lock()
        self._executables: dict[Any, Any] = {}

    @functools.cached_property
    def _jitted(self) -> Any:
        function, donated, cpu = self._identity
        options = _CPU_OPTIONS if cpu and _knows_options() else None
        return jax.jit(function, donate_argnums=donated, compiler_options=options)

    def __call__(self, *arguments: Any) -> Any:
        return (self._kept(arguments) or self._jitted)(*arguments)

    def executable(self, *shapes: PyTree) -> Any:
        """Compile now, for such arrays on the current device. A later call then need not."""
        return self._kept(shapes) or self._compile(shapes)

    def result_shapes(self, *shapes: PyTree) -> PyTree:
        """As `jax.eval_shape`."""
        kept = self._kept(shapes)
        return kept.out_info if kept else self._jitted.eval_shape(*shapes)

    def _kept(self, arguments: PyTree) -> Any:
        """The executable, or None if it cannot be kept and is left to `jax.jit`."""
        config: Any = jax.config
        if not (folder := cache_folder()) or config.jax_disable_jit:
            return None
        (leaves, tree), device = jax.tree.flatten(arguments), current_device()
        if not all(_is_on(leaf, device) for leaf in leaves):
            return None
        kinds = tuple((kind.shape, kind.dtype, kind.weak_type) for kind in map(jax.typeof, leaves))
        context = ACCELERATED.value, jax.enable_x64.value, jax.threefry_partitionable.value
        signature = tree, kinds, context, device
        with self._lock:
            if signature not in self._executables:
                entry = entry_for(folder, device, (self._identity, tree, str(kinds), context))
                found = entry and load_program(entry, device, arguments)
                if entry and not found:
                    keep_program(entry, found := self._compile(arguments))
                self._executables[signature] = found
            return self._executables[signature]

    def _compile(self, arguments: PyTree) -> Any:
        sharding = jax.sharding.make_single_device_sharding(current_device())

        def placed(leaf: Any) -> jax.ShapeDtypeStruct:
            kind = jax.typeof(leaf)
            shape, dtype = kind.shape, kind.dtype
            return jax.ShapeDtypeStruct(shape, dtype, sharding=sharding, weak_type=kind.weak_type)

        return self._jitted.lower(*jax.tree.map(placed, arguments)).compile()


def _is_on(leaf: Any, device: Any) -> bool:
    if isinstance(leaf, jax.core.Tracer):
        return False
    return not isinstance(leaf, jax.Array) or leaf.sharding.device_set == {device}


def compiled(function: Callable[..., Any], donated: tuple[int, ...] = ()) -> Program:
    """`jax.jit`, for a function that no other computation calls. Only such a one takes options.

    An argument that is not an array goes in a `Filtered`.
    """
    return _program(function, donated, current_device().platform == "cpu")


_program = functools.cache(Program)


def on_device(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a `compiled` function from the host: explicit transfers in, and NumPy arrays out."""
    with running_on(current_device()):
        return jax.device_get(compiled(function)(*jax.device_put(arguments)))


def executable(function: Callable[..., Any], device: Any, *shapes: PyTree) -> Any:
    """`Program.executable`, on a device."""
    with running_on(device):
        return compiled(function).executable(*shapes)


def compile_ahead(function: Callable[..., Any], device: Any, *shapes: PyTree) -> threading.Thread:
    """Start a thread that makes the `executable`."""
    work = in_this_context(lambda: executable(function, device, *shapes))
    thread = threading.Thread(target=work, name="jaxdag-compile")
    thread.start()
    return thread


def as_one_kernel(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function with all its loops in one piece of machine code. It must not sort or scatter.

    JAX 0.10 otherwise dispatches each operation on a CPU by itself, which takes longer than a small
    one does. Only a `compiled` function may call this.
    """
    for_a_cpu = ACCELERATED.value is False and current_device().platform == "cpu"
    if _JOINS_LOOPS or not (for_a_cpu and _knows_options()):
        return function(*arguments)
    from jax.experimental.xla_metadata import set_xla_metadata  # Later versions may drop it.

    @jax.jit
    def reading_all(*arguments: Any) -> Any:
        # XLA aborts if such a kernel has an argument that it does not read.
        arrays = [leaf for leaf in jax.tree.leaves(arguments) if leaf.size]
        never = sum(array.ravel()[0].astype(np.float32) for array in arrays) > np.inf
        return jax.tree.map(
            lambda leaf: jnp.where(never, leaf.dtype.type(), leaf), function(*arguments)
        )

    return set_xla_metadata(reading_all(*arguments), xla_cpu_small_call="true", inlineable="false")


@functools.cache
def _knows_options() -> bool:
    """They are only hints, so an XLA that no longer knows them does without."""
    try:
        jax.jit(lambda x: x).lower(np.int32(0)).compile(_CPU_OPTIONS)
    except jax.errors.JaxRuntimeError:
        return False
    return True


def memory_needed(program: Any) -> int:
    """The bytes that an `executable` takes on its device, with its arguments and results."""
    usage = program.memory_analysis()
    return usage.argument_size_in_bytes + usage.output_size_in_bytes + usage.temp_size_in_bytes

"""Faults of an installation or a device, which is imitated since there is no accelerator."""

import types
import warnings

import jax
import pandas as pd
import pytest

import jaxdag
from jaxdag._api import batches
from jaxdag._support import installation, runtime
from jaxdag._support.devices import Workers
from tests.helpers import SMALL, gaussian

X = gaussian(4, 30, seed=0)


@pytest.fixture
def machine(monkeypatch, tmp_path):
    """Sets the versions of some packages, whether there is a GPU, and JAX's platforms."""

    def imitate(plugin="", gpu=False, platforms=None, backend="cpu", host="cpu"):
        versions = {"jaxlib": "0.12.1", "jax-cuda13-plugin": plugin}
        config = types.SimpleNamespace(values={"jax_platforms": platforms})
        fake_jax = types.SimpleNamespace(config=config, default_backend=lambda: backend)
        monkeypatch.setattr(installation, "jax", fake_jax)
        monkeypatch.setattr(installation, "_version", lambda name: versions.get(name, ""))
        monkeypatch.setattr(installation, "_DRIVER_FILE", tmp_path / ("" if gpu else "absent"))
        monkeypatch.setattr(
            installation, "host_device", lambda: types.SimpleNamespace(platform=host)
        )
        monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
        installation.warn_of_installation.cache_clear()

    return imitate


@pytest.mark.parametrize(
    ("setup", "message"),
    [
        (
            {"plugin": "0.7.2", "gpu": True},
            r"cuda13-plugin, has version 0.7.2, but jaxlib has 0.12.1.*jax\[cuda13\]",
        ),
        ({"gpu": True}, r"has a GPU, but JAX is not using it.*jax\[cuda12\]"),
        ({"platforms": "cuda", "backend": "gpu", "host": "gpu"}, "Set JAX_PLATFORMS=cuda,cpu"),
    ],
)
def test_a_fault_is_named_in_one_message(machine, setup, message):
    machine(**setup)
    with pytest.warns(UserWarning, match=message) as caught:
        [jaxdag.find_map(X) for _ in range(2)]
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    "setup",
    [
        {},
        {"plugin": "0.12.1.1", "gpu": True, "backend": "gpu"},
        {"plugin": "0.7.2", "gpu": True, "platforms": "cpu"},
    ],
)
def test_a_sound_or_chosen_setup_gets_no_message(machine, setup):
    machine(**setup)
    with warnings.catch_warnings(record=True, action="always") as caught:
        installation.check_installation()
    assert not caught


def test_a_tpu_without_the_cpu_is_refused_with_the_cure(machine):
    machine(platforms="tpu", backend="tpu", host="tpu")
    with pytest.raises(jaxdag.InputError, match="Set JAX_PLATFORMS=tpu,cpu"):
        jaxdag.fit(X)


@pytest.mark.parametrize("method", ["exact", SMALL])
def test_a_fit_on_the_cpu_never_asks_for_the_default_device(monkeypatch, method):
    """On a machine with a GPU that device would get the scoring, and only one thread."""
    cpu, local_devices, asked = jax.devices("cpu"), jax.local_devices, []

    def watched(backend=None):
        asked.append(backend)
        return local_devices(backend=backend)

    monkeypatch.setattr(runtime.jax, "local_devices", watched)
    jaxdag.fit(X, method=method, tolerance=0.05, devices=cpu)
    assert None not in asked
    jaxdag.fit(X, method=method, tolerance=0.05)
    assert None in asked


def small_study():
    cases = [(gaussian(4, 30, seed), None) for seed in range(8)]
    return jaxdag.study(cases, method=SMALL, tolerance=0.05)


def test_a_batch_halves_when_memory_runs_out(monkeypatch):
    expected, run, sizes, room = small_study(), Workers.map, [], 1

    def limited(self, function, shared, items, size):
        sizes.append(size)
        if size > room:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return run(self, function, shared, items, 4)

    monkeypatch.setattr(batches, "_CPU_BATCH", 4)
    monkeypatch.setattr(Workers, "map", limited)
    monkeypatch.setattr(Workers, "batch_size", lambda self, items: items)
    pd.testing.assert_frame_equal(small_study(), expected)
    assert sizes == [4, 2, 1]
    room = 0
    with pytest.raises(jaxdag.InputError, match="Even one data set does not fit"):
        small_study()


def test_a_batch_shrinks_to_what_the_compiler_says_will_fit(monkeypatch):
    """The device is given the memory that the compiler reports for two and a half data sets."""
    needed, sizes, run = batches.memory_needed, [], Workers.map

    def reported(program):
        assert needed(program) > 0
        return jax.tree.leaves(program.out_info)[0].shape[0] * 2**30

    def watched(self, function, shared, items, size):
        sizes.append(size)
        return run(self, function, shared, items, size)

    monkeypatch.setattr(batches, "is_accelerator", lambda device: True)
    monkeypatch.setattr(batches, "memory", lambda device: 2.5 * 2**30)
    monkeypatch.setattr(batches, "memory_needed", reported)
    monkeypatch.setattr(Workers, "map", watched)
    assert small_study()["converged"].all()
    assert set(sizes) == {2}

"""Compiled programs that last from one process to the next."""

import os
import stat
import subprocess
import sys
from types import SimpleNamespace

import equinox as eqx
import jax
import numpy as np
import pytest

from jaxdag._graphs.dag import depths
from jaxdag._support import compiling, program_cache
from jaxdag._support.compiling import on_device

CHAIN = np.array([[-1], [0], [1]], np.int32)

FITS = """
import sys
import jax
import numpy as np
import jaxdag
before, (n, rows) = dict(jax.config.values), map(int, sys.argv[1:])
x = np.random.default_rng(0).integers(3, size=(rows, n))
x[:, 1] = np.where(x[:, 2] > 0, x[:, 0], x[:, 1])
print(jaxdag.fit(x).log_evidence)
jaxdag.fit(x + np.random.default_rng(1).normal(size=x.shape)).effects().table()
assert jax.config.values == before
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """JAX's own cache would hand over programs that cannot be written again."""
    monkeypatch.setenv("JAXDAG_CACHE", str(tmp_path))
    monkeypatch.setattr(jax._src.compilation_cache, "is_cache_used", lambda _: False)
    forget()
    yield tmp_path / "programs"
    forget()


@pytest.fixture
def compilations(monkeypatch):
    calls, compile_ = [], compiling.Program._compile
    monkeypatch.setattr(
        compiling.Program, "_compile", lambda *given: calls.append(1) or compile_(*given)
    )
    return calls


def forget():
    compiling._program.cache_clear()
    program_cache._private_folder.cache_clear()


def test_another_process_compiles_nothing_for_a_similar_table(tmp_path):
    def run(n, rows, cache):
        variables = {name: x for name, x in os.environ.items() if not name.startswith("JAX")}
        variables |= {"JAXDAG_CACHE": str(cache), "JAX_LOG_COMPILES": "1"}
        command = [sys.executable, "-c", FITS, str(n), str(rows)]
        found = subprocess.run(command, env=variables, capture_output=True, text=True, check=True)
        return found.stdout, "Compiling" in found.stderr

    assert run(8, 300, tmp_path)[1]
    (cached, compiled_again), (fresh, _) = run(9, 450, tmp_path), run(9, 450, "off")
    assert (cached, compiled_again) == (fresh, False)


def test_a_damaged_file_is_replaced(folder, compilations):
    on_device(depths, CHAIN)
    (entry,) = folder.iterdir()
    whole = entry.read_bytes()
    for content, count in (
        (whole, 1),
        (whole[:-9], 2),
        (b"", 3),
        (whole[:99] + b"?" + whole[100:], 4),
    ):
        entry.write_bytes(content)
        forget()
        assert on_device(depths, CHAIN).tolist() == [1, 2, 3]
        assert len(compilations) == count
    assert len(entry.read_bytes()) > 100


def test_other_code_or_settings_get_programs_of_their_own(folder, monkeypatch):
    on_device(depths, CHAIN)
    with jax.enable_x64(True):
        on_device(depths, CHAIN)
    forget()
    monkeypatch.setattr(program_cache, "_installation", lambda: b"another release")
    on_device(depths, CHAIN)
    assert len(list(folder.iterdir())) == 3


class Doubled(eqx.Module):
    value: jax.Array


def doubled(module):
    return 2 * module.value


def test_a_users_code_is_never_kept(folder):
    assert on_device(doubled, Doubled(np.int32(2))) == 4
    assert on_device(jax.tree.leaves, Doubled(np.int32(2))) == [2]
    assert not list(folder.iterdir())


def test_the_files_that_were_used_longest_ago_make_room(folder, monkeypatch):
    on_device(depths, CHAIN)
    (first,) = folder.iterdir()
    on_device(depths, CHAIN[:2])
    (second,) = set(folder.iterdir()) - {first}
    os.utime(second, (0, 0))
    monkeypatch.setattr(program_cache, "_MOST_BYTES", 2.5 * first.stat().st_size)
    on_device(depths, CHAIN[[0, 1, 2, 2]])
    assert (first.exists(), second.exists(), len(list(folder.iterdir()))) == (True, False, 2)


@pytest.mark.skipif(sys.platform == "win32", reason="it has no such permissions")
def test_a_folder_that_others_can_write_to_is_not_used(folder):
    folder.mkdir()
    folder.chmod(stat.S_IRWXU | stat.S_IRWXO)
    assert on_device(depths, CHAIN).tolist() == [1, 2, 3]
    assert not list(folder.iterdir())


def test_a_folder_that_cannot_be_made_or_written_does_no_harm(folder, monkeypatch):
    folder.write_text("a file in its place")
    assert on_device(depths, CHAIN).tolist() == [1, 2, 3]
    folder.unlink()
    forget()

    def refuse(*_, **__):
        raise PermissionError

    monkeypatch.setattr(program_cache, "replacing", refuse)
    assert on_device(depths, CHAIN).tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("name", "value"),
    [("jax_compilation_cache_dir", "elsewhere"), ("jax_enable_compilation_cache", False)],
)
def test_it_stands_aside_for_a_user_who_has_set_up_jaxs_cache(monkeypatch, name, value):
    settings = {"jax_compilation_cache_dir": None, "jax_enable_compilation_cache": True}
    monkeypatch.delenv("JAXDAG_CACHE")
    monkeypatch.setattr(program_cache, "_private_folder", lambda _: "the usual folder")
    monkeypatch.setattr(program_cache, "jax", SimpleNamespace(config=SimpleNamespace(**settings)))
    assert program_cache.cache_folder() == "the usual folder"
    setattr(program_cache.jax.config, name, value)
    assert program_cache.cache_folder() is None

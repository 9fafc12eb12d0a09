import errno
import json
import os
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxdag
from tests import brute
from tests.helpers import categorical, fair_bge, gaussian

FORMAT_1 = Path(__file__).parents[1] / "format1"

NUMBERS = pd.DataFrame(gaussian(4, 60, seed=0), columns=["a", "=b", "c, d", "\N{MICRO SIGN}"])
LABELS = pd.DataFrame(categorical([2, 3, 2, 3], 60, seed=0), columns=list("wxyz"))
MIXED = NUMBERS.iloc[:, :3].assign(kind=LABELS["x"].map({0: "low", 1: "mid", 2: "$array"}))

FITS = {
    "exact": lambda: jaxdag.fit(NUMBERS + 1e6, key=5, forbidden=[("a", "=b")]),
    "sampled": lambda: jaxdag.fit(NUMBERS, method="levels", tolerance=0.05, max_seconds=np.inf),
    "categorical": lambda: jaxdag.fit(LABELS, prior=jaxdag.EdgePrior(0.3), tolerance=0.05),
    "mixed": lambda: jaxdag.fit(MIXED, interventions={"a": np.arange(60) < 9}, tolerance=0.05),
}


def readings(post):
    return [
        post.edge_probabilities(),
        post.ancestor_probabilities(),
        post.cpdag_probabilities(),
        post.dags(post.num_draws),
        post.traces().log_scores,
        post.best_dag().adjacency,
        post.log_evidence,
        post.parent_sets(post.names[1]).to_csv(),
        post.effects(post.names[0], count=20).draws(),
        post.predict(5).to_csv(),
        vars(post.diagnostics),
        post.settings,
        post.summary(),
        post.to_dot(),
    ]


def assert_same(first, second):
    np.testing.assert_equal(*jax.device_get((first, second)))


@pytest.fixture(scope="module")
def post():
    return FITS["exact"]()


@pytest.mark.parametrize("kind", FITS)
def test_a_loaded_posterior_answers_as_the_saved_one(kind, tmp_path):
    post = FITS[kind]()
    post.save(tmp_path / "p")
    assert_same(readings(jaxdag.load(tmp_path / "p")), readings(post))
    assert os.listdir(tmp_path) == ["p"]


def test_the_settings_say_how_to_fit_again(post):
    settings = post.settings
    assert (settings["version"], settings["score"]["name"]) == (jaxdag.__version__, "BGe")
    key = jax.random.wrap_key_data(np.uint32(settings["key"]))
    again = jaxdag.fit(NUMBERS + 1e6, key=key, forbidden=settings["forbidden"])
    np.testing.assert_equal(again.settings, settings)
    np.testing.assert_array_equal(again.dags(), post.dags())


def test_searches_and_ancestral_graphs_are_saved_too(tmp_path):
    for result in jaxdag.find_map(NUMBERS, method="order"), jaxdag.find_map(NUMBERS):
        result.save(tmp_path / "map")
        loaded = jaxdag.load(tmp_path / "map")
        assert (repr(loaded), loaded.names) == (repr(result), result.names)
        for opened, other in zip([loaded, *loaded.rounds], [result, *result.rounds], strict=True):
            assert_same(vars(opened) | {"rounds": 0}, vars(other) | {"rounds": 0})
    for resamples in 0, 3:
        graph = jaxdag.fit_ancestral(NUMBERS, method="search_score", bootstrap=resamples)
        graph.save(tmp_path / "graph")
        loaded = jaxdag.load(tmp_path / "graph")
        assert (loaded.summary(), loaded.log_score) == (graph.summary(), graph.log_score)
        np.testing.assert_equal(loaded.settings, graph.settings)


def test_files_of_format_1_open():
    """They were fitted to data.csv, beside them, and are never written again."""
    data = pd.read_csv(FORMAT_1 / "data.csv")
    x = data.iloc[:, :3].to_numpy()
    truth = np.tensordot(brute.posterior(3, fair_bge(x)), brute.all_dags(3), 1)
    exact, sampled, mixed, search, ancestral = (
        jaxdag.load(FORMAT_1 / f"{name}.jaxdag")
        for name in ("exact", "sampled", "mixed", "search", "ancestral")
    )
    np.testing.assert_allclose(exact.edge_probabilities(), truth, atol=1e-6)
    np.testing.assert_allclose(sampled.edge_probabilities(), truth, atol=0.1)
    assert (sampled.diagnostics.converged, sampled.traces().sizes.shape[0]) == (True, 16)
    assert sampled.effects("rain", "wet").mean() == pytest.approx(1, abs=0.3)
    assert set(mixed.predict(200)["soil"]) == set(data["soil"])
    assert search.log_score == pytest.approx(exact.best_dag().log_score)
    assert ancestral.edges().query("target == 'wet'")["edge"].tolist() == ["-->", "-->"]
    assert ancestral.link_confidence()[0, 2] == 1


def rewritten(path, **changes):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["jaxdag.json"] = json.dumps(json.loads(members["jaxdag.json"]) | changes)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


def test_a_newer_or_foreign_file_is_refused(post, tmp_path):
    post.save(path := tmp_path / "p")
    with pytest.raises(jaxdag.InputError, match="damaged"):
        jaxdag.load(rewritten(path, content={}))
    with pytest.raises(jaxdag.InputError, match=r"format 3, from jaxdag 9\.0.*Upgrade"):
        jaxdag.load(rewritten(path, format=3, version="9.0"))
    NUMBERS.to_pickle(path)
    with pytest.raises(jaxdag.InputError, match="not a file that jaxdag saved"):
        jaxdag.load(path)
    with pytest.raises(jaxdag.InputError, match="Cannot read"):
        jaxdag.load(tmp_path / "absent")


def test_damage_is_refused_or_harmless(tmp_path):
    whole, path = (FORMAT_1 / "exact.jaxdag").read_bytes(), tmp_path / "p"
    path.write_bytes(whole)
    sound = jaxdag.load(path)
    rng, refused = np.random.default_rng(0), 0
    for place in rng.integers(len(whole), size=150):
        path.write_bytes(whole[:place])
        with pytest.raises(jaxdag.InputError, match="damaged"):
            jaxdag.load(path)
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x10]) + whole[place + 1 :])
        try:
            loaded = jaxdag.load(path)
        except jaxdag.InputError:
            refused += 1
        else:
            assert loaded.summary() == sound.summary()
            np.testing.assert_array_equal(loaded.log_scores(10**6), sound.log_scores(10**6))
    assert refused > 50


def test_an_array_of_objects_is_not_unpickled(post, tmp_path):
    post.save(path := tmp_path / "p")
    with zipfile.ZipFile(path, "a") as archive, archive.open("objects.npy", "w") as member:
        np.save(member, np.array([{}], object))
    with pytest.raises(jaxdag.InputError, match="allow_pickle=False"):
        jaxdag.load(rewritten(path, content={"$array": "objects.npy"}))


def test_a_full_disk_leaves_the_old_file(post, tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    (path := tmp_path / "p").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space left on device: .*p'"):
        post.save(path)
    assert (path.read_text(), os.listdir(tmp_path)) == ("old", ["p"])
    with pytest.raises(jaxdag.InputError, match="folder that exists"):
        post.save(tmp_path / "absent" / "p")


def test_threads_that_save_to_one_path_leave_a_whole_file(post, tmp_path):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(post.save, [tmp_path / "post.jaxdag"] * 12))
    assert jaxdag.load(tmp_path / "post.jaxdag").num_draws == post.num_draws
    assert [path.name for path in tmp_path.iterdir()] == ["post.jaxdag"]


@pytest.mark.parametrize("name", ["exact", "sampled", "mixed", "search", "ancestral"])
def test_arrays_that_do_not_match_the_names_are_refused_at_once(name, tmp_path):
    with zipfile.ZipFile(FORMAT_1 / f"{name}.jaxdag") as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    content = (manifest := json.loads(members["jaxdag.json"]))["content"]
    content.get("diagnostics", content)["names"].pop()
    with zipfile.ZipFile(tmp_path / "short.jaxdag", "w") as archive:
        for member, raw in (members | {"jaxdag.json": json.dumps(manifest)}).items():
            archive.writestr(member, raw)
    with pytest.raises(jaxdag.InputError, match="damaged"):
        jaxdag.load(tmp_path / "short.jaxdag")

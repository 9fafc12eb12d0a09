import json

import numpy as np
import pandas as pd
import pytest

import jaxdag
from tests import brute
from tests.helpers import gaussian, scorer_of, tables_of

NAMES = list("abcd")
DATA = pd.DataFrame(gaussian(4, 20, seed=0), columns=NAMES)
DAGS = brute.all_dags(4)
CHANCES = np.random.default_rng(0).uniform(0.05, 0.95, (4, 4))


def log_prior(**settings):
    """Each DAG's log prior, up to a constant, as the tables hold it."""

    def weights(**settings):
        tables = tables_of(DATA, **settings)
        inside = tables.codebook.matrix(np.ones(tables.codebook.candidates.shape)) > 0
        scores = tables.log_scores(np.array([tables.codebook.encode(dag) for dag in DAGS]))
        return np.where((inside >= DAGS).all(axis=(1, 2)), scores, -np.inf)

    return weights(**{"prior": "uniform"} | settings) - weights(prior="uniform")


def edge(parent, child):
    return DAGS[:, NAMES.index(parent), NAMES.index(child)]


def test_fair_prior():
    expected = brute.log_weights(4, lambda _, parents: brute.fair(4, parents))
    np.testing.assert_allclose(log_prior(prior="fair"), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("given", "chances"),
    [
        (0.2, 0.2),
        (CHANCES, CHANCES),
        (pd.DataFrame(CHANCES, NAMES, NAMES).loc[list("cadb"), list("dbca")], CHANCES),
    ],
)
def test_edge_priors_are_bernoulli(given, chances):
    expected = np.log(np.where(DAGS, chances, 1 - chances)).sum(axis=(1, 2))
    assert np.ptp(log_prior(prior=jaxdag.EdgePrior(given)) - expected) < 1e-9


def matrix(*pairs):
    return np.array([[u + v in pairs for v in NAMES] for u in NAMES])


@pytest.mark.parametrize(
    ("settings", "allowed"),
    [
        ({"forbidden": [("a", "b"), ("d", "c")]}, ~edge("a", "b") & ~edge("d", "c")),
        ({"forbidden": matrix("ab")}, ~edge("a", "b")),
        ({"forbidden": matrix("ab").astype(int).tolist()}, ~edge("a", "b")),
        ({"forbidden": pd.DataFrame(matrix("ab"), NAMES, NAMES).iloc[::-1]}, ~edge("a", "b")),
        ({"forbidden": pd.DataFrame({"parent": ["a"], "child": ["b"]})}, ~edge("a", "b")),
        ({"forbidden": [], "required": {("c", "a")}}, edge("c", "a")),
        ({"required": matrix("ab", "cb")}, edge("a", "b") & edge("c", "b")),
        ({"tiers": [["b", "c"], "a"]}, ~edge("a", "b") & ~edge("a", "c")),
        ({"max_parents": 1}, DAGS.sum(axis=1).max(axis=1) <= 1),
        ({"max_parents": 0}, ~DAGS.any(axis=(1, 2))),
        (
            {"prior": jaxdag.EdgePrior(0.5 + matrix("ab") / 2 - matrix("cd") / 2)},
            edge("a", "b") & ~edge("c", "d"),
        ),
    ],
)
def test_knowledge_rules_out_exactly_its_dags(settings, allowed):
    np.testing.assert_allclose(log_prior(**settings), np.where(allowed, 0, -np.inf), atol=1e-9)


def test_a_two_by_two_matrix_is_not_two_pairs():
    for required in ([[False, True], [False, False]], np.array([[0, 1], [0, 0]])):
        assert scorer_of(DATA[["a", "b"]], required=required).required.tolist() == [[0, 1], [0, 0]]
    numbered = pd.DataFrame(DATA[["a", "b"]].to_numpy())
    assert not scorer_of(numbered, forbidden=[(0, 1), (1, 0)]).possible.any()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"required": [("a", "b")], "forbidden": [("a", "b")]}, "also forbidden: a -> b"),
        ({"required": [("c", "a")], "tiers": [["a"], ["c"]]}, "earlier tier: c -> a"),
        ({"required": [("a", "b"), ("b", "c"), ("c", "a")]}, "cycle: a -> b -> c -> a"),
        ({"required": [("a", "a")]}, "itself: a -> a"),
        ({"required": [("a", "d"), ("b", "d")], "max_parents": 1}, "parents: a -> d, b -> d"),
        ({"required": [("a", "b")], "prior": jaxdag.EdgePrior(matrix())}, "probability 0: a -> b"),
        ({"tiers": [["a", "b"], ["b"]]}, "'b' is in two tiers"),
        ({"tiers": "ab"}, "lists of names"),
        ({"forbidden": [("A", "b")]}, "Did you mean 'a'"),
        ({"forbidden": ("a", "b")}, "single pair in a list"),
        ({"forbidden": [("a", "b", "c")]}, "has 3 items"),
        ({"forbidden": np.zeros((3, 3), bool)}, "Give a 4 x 4"),
        ({"max_parents": -1}, "at least 0"),
        ({"max_parents": 1.5}, "whole number"),
        ({"prior": "flat"}, "Unknown prior 'flat'"),
        ({"prior": jaxdag.EdgePrior(1.0)}, "strictly between"),
        ({"prior": jaxdag.EdgePrior(CHANCES * np.nan)}, "from 0 to 1"),
    ],
)
def test_contradictions_and_slips_are_refused(settings, message):
    with pytest.raises(jaxdag.InputError, match=message):
        jaxdag.fit(DATA, **settings)


def test_too_many_required_parents_for_a_given_space_are_refused():
    required, space = [(f"x{u}", "x0") for u in range(1, 22)], jaxdag.SearchSpace(any_up_to=2)
    with pytest.raises(jaxdag.InputError, match="'x0' has 21 candidates"):
        jaxdag.fit(gaussian(22, 30, seed=0), required=required, space=space)


def test_numbers_and_tuples_work_as_names():
    by_label = pd.DataFrame(matrix("ab"))
    numbered = DATA.set_axis([3, 2, 1, 0], axis="columns")
    np.testing.assert_array_equal(scorer_of(numbered, required=by_label).required, matrix("dc"))
    nested = DATA.set_axis(pd.MultiIndex.from_product([["u", "v"], ["x", "y"]]), axis="columns")
    required = [(("u", "x"), ("v", "y"))]
    np.testing.assert_array_equal(scorer_of(nested, required=required).required, matrix("ad"))


def test_knowledge_files_give_the_keywords_of_fit(tmp_path):
    known = {"tiers": [["a", "b"], ["c"]], "required": [["a", "c"]], "max_parents": 2}
    toml = "\n".join(f"{name} = {json.dumps(value)}" for name, value in known.items())
    for text in toml + "\nforbidden = []", json.dumps(known):
        (tmp_path / "k").write_text(text, encoding="utf-8-sig")
        assert jaxdag.read_knowledge(tmp_path / "k") == known
    (tmp_path / "k").write_text(
        "/knowledge\naddtemporal\n\n3 d\n1*- a b\n2  c\n\nforbiddirect\nb c\n\nrequiredirect\na c\n"
    )
    known = jaxdag.read_knowledge(tmp_path / "k")
    assert sorted(map("".join, known.pop("forbidden"))) == ["ab", "ad", "ba", "bc", "bd"]
    assert known == {"tiers": [["a", "b"], ["c"], ["d"]], "required": [("a", "c")]}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("forbiden = []", "Did you mean 'forbidden'"),
        ('required = ["a", "b"]', "in this form"),
        ("tiers = [[a]]", "Names go in quotes"),
        ('{"interventions": {"column": "c"}}', "in this form"),
        ("/knowledge\nforbiddengroup\na b", "line 2"),
    ],
)
def test_a_faulty_knowledge_file_is_explained(text, words, tmp_path):
    (tmp_path / "k").write_text(text)
    with pytest.raises(jaxdag.InputError, match=words):
        jaxdag.read_knowledge(tmp_path / "k")

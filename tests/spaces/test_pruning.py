import numpy as np
import pandas as pd
import pytest

import jaxdag
from jaxdag._graphs.dag import parent_lists
from jaxdag._spaces.codebook import Codebook
from jaxdag._spaces.tables import build_tables
from tests.helpers import scorer_of

PARENTS = 13


def tables(x, logits, **knowledge):
    """The whole table of a yes-or-no outcome, and the pruned one."""
    data = pd.DataFrame(x).add_prefix("x")
    data["y"] = logits > np.random.default_rng(0).logistic(size=len(x))
    forbidden = np.tile(data.columns != "y", (PARENTS + 1, 1))
    scorer = scorer_of(data, forbidden=forbidden, **knowledge)
    codebook = Codebook.plain(parent_lists(scorer.possible, PARENTS))
    return (build_tables(scorer, codebook, pruned=flag).table(PARENTS) for flag in (False, True))


def subset_sums(logs):
    cube = logs.reshape([2] * PARENTS)
    for axis in range(PARENTS):
        cube = np.logaddexp.accumulate(cube, axis=axis)
    return cube.ravel()


@pytest.mark.parametrize("weak", [0, 0.1])
def test_pruning_keeps_the_weight_within_every_set_of_predecessors(weak):
    x = np.random.default_rng(1).normal(size=(400, PARENTS))
    whole, pruned = tables(x, x[:, :2].sum(axis=1) + weak * x.sum(axis=1))
    kept = pruned > -np.inf
    assert kept.mean() < 0.7
    np.testing.assert_allclose(pruned[kept], whole[kept], atol=0.01)
    np.testing.assert_allclose(
        subset_sums(np.where(kept, whole, -np.inf)), subset_sums(whole), 0, 2e-3
    )


def test_five_parents_that_help_only_together_are_kept_beside_any_others():
    rng = np.random.default_rng(2)
    x, hidden = rng.normal(size=(400, PARENTS)), rng.normal(size=400)
    x[:, 4] = x[:, :4].sum(axis=1) + 0.05 * hidden
    whole, pruned = tables(x, 2 * hidden + x[:, 5] + x[:, 6], score=jaxdag.GLM(scale=100))
    assert whole.argmax() == pruned.argmax() == 0b1111111


def test_a_table_grows_until_it_has_its_required_parents():
    x = np.random.default_rng(3).normal(size=(200, PARENTS))
    whole, pruned = tables(x, x[:, 0], required=[(f"x{v}", "y") for v in range(6, PARENTS)])
    np.testing.assert_allclose(pruned, whole, atol=0.01)

"""Against what other programs computed. benchmarks/fits.py adds arth150 and more seeds of gsim."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import jaxdag
from benchmarks.cases import EXACT, cpdag_distance, load


def test_local_scores(reference):
    checked = 0
    for entry in json.loads((reference / "scores" / "local.json").read_text()):
        if entry["score"] not in ("bge", "bdeu"):
            continue
        data, settings = pd.read_csv(reference / "data" / f"{entry['data']}.csv"), entry["settings"]
        numbers = re.findall(r"(alpha_mu|alpha_w|ess)=([\d.]+)", settings)
        given = {name: float(value) for name, value in numbers}
        if entry["score"] == "bge":
            score = jaxdag.BGe(standardize="standardised" in settings, **given)
        else:
            score = jaxdag.BDeu(**given)
        weights = 1 + np.arange(len(data)) % 3 / 2 if "weight" in settings else None
        for family in entry["families"]:
            ours = jaxdag.local_score(
                data, family["node"], family["parents"], score=score, weights=weights
            )
            assert ours == pytest.approx(family["log_score"], abs=1e-6, rel=0), (settings, family)
            checked += 1
    assert checked > 100


@pytest.mark.parametrize("name", EXACT)
def test_edge_probabilities(reference, name):
    case = load(reference, name)
    for seed in range(3):
        posterior = jaxdag.fit(case.data, key=seed, **case.settings)
        errors = np.abs(np.asarray(posterior.edge_probabilities()) - case.edges)
        assert posterior.diagnostics.converged
        assert errors.max() <= (0.04 if name == "alarm" else 0.03)
        # The answer for alarm is itself sampled, with standard errors of up to 0.006.
        spread = np.hypot(posterior.diagnostics.mcse, 0.006 if name == "alarm" else 0.001)
        assert (errors <= 4 * spread + posterior.diagnostics.outside).all()


def test_a_hundred_variables(reference):
    case = load(reference, "gsim")
    posterior = jaxdag.fit(case.data)
    assert posterior.diagnostics.converged
    assert cpdag_distance(posterior, case.truth) <= 5

"""All the tests of a fitted model, as one ranked list."""

import textwrap

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxdag._data.interventions import Mask
from jaxdag._data.moments import Values
from jaxdag._model.pooled import PooledDraws
from jaxdag._results.checking.findings import FEWEST_ROWS, Finding, notable
from jaxdag._results.checking.margins import margin_tests
from jaxdag._results.checking.regressions import regression_tests
from jaxdag._results.checking.residuals import QuantileResiduals
from jaxdag._results.checking.rivals import better_scores, held_out_comparison
from jaxdag._results.checking.structure import dependence_tests, idle_required_edges
from jaxdag._support.archive import Record
from jaxdag._support.display import Report, Reported
from jaxdag._support.errors import InputError, listed

_LEVEL = 0.015
"""The chance of a false alarm that each of the four groups of tests is allowed."""

CHECKED_ROWS = 20_000

_SIMULATED_DAGS, _NAMED, _LINE = 50, 5, 100


class ModelCheck(Reported):
    """The result of `Posterior.check`. It prints an item for each kind of misfit.

    Attributes:
        comparison: For the fitted `score` and then its rivals, the mean `log_density` of a held-out
            row, its `gain` over the first, and the `standard_error` of that.
    """

    def __init__(self, *, _findings: list[Finding], _comparison: pd.DataFrame) -> None:
        self._findings, self.comparison = _findings, _comparison

    def table(self) -> pd.DataFrame:
        """The misfits, largest first: `kind`, `variables`, `size`, `p_value`, `problem`, `cure`.

        The size is roughly the log density that a row would gain if the misfit were mended.
        """
        rows = [finding[:-1] for finding in self._findings]
        return pd.DataFrame(rows, columns=list(Finding._fields[:-1]))

    def _by_kind(self) -> list[list[Finding]]:
        kinds = dict.fromkeys(finding.kind for finding in self._findings)
        return [[x for x in self._findings if x.kind == kind] for kind in kinds]

    def _verdict(self) -> str:
        if not self._findings:
            return "No misfit was found. That cannot rule out hidden causes, or feedback."
        return "The model does not fit in these ways, the largest first."

    def _items(self) -> list[str]:
        """Each kind of misfit in words, with its cure."""
        items = []
        for first, *others in self._by_kind():
            more = listed((_in_brief(finding) for finding in others), _NAMED)
            items.append(f"{first.problem}{f' Likewise for {more}.' * bool(others)} {first.cure}")
        return items

    def _report(self) -> Report:
        lines = [self._verdict()]
        for place, text in enumerate(self._items(), start=1):
            lines += textwrap.wrap(f"{place:2}. {text}", _LINE, subsequent_indent="    ")
        lines += ["", "Held-out rows:"] * (len(self.comparison) > 0)
        return Report(heading=lines, table=self.comparison, alarm=bool(self._findings))


def _in_brief(finding: Finding) -> str:
    first, *others = finding.variables or ["another score"]
    return f"{first} with {' and '.join(others)}" if others else first


def check_model(
    pooled: PooledDraws,
    edges: Float[np.ndarray, "n n"],
    settings: Record,
    values: Values,
    was_set: Mask,
    rng: np.random.Generator,
) -> ModelCheck:
    """For encoded rows. `settings` has the knowledge, and `edges` the posterior's probabilities."""
    if len(values) < FEWEST_ROWS:
        raise InputError(
            f"{len(values)} rows are too few to show a misfit. Give {FEWEST_ROWS} or more."
        )
    residuals, some = (
        QuantileResiduals.of(pooled, values, was_set, rng),
        pooled.spread(_SIMULATED_DAGS),
    )
    comparison = held_out_comparison(pooled, values, was_set, rng)
    findings = notable(regression_tests(residuals), _LEVEL)
    # A variable whose noise has the wrong shape has the wrong margin too.
    told = {x.variables for x in findings if x.kind in ("skew", "tails", "outliers")}
    margins = notable(margin_tests(some, values, was_set, rng), _LEVEL)
    findings += [x for x in margins if x.kind == "pile" or x.variables not in told]
    findings += notable(dependence_tests(residuals, edges, settings["forbidden"]), _LEVEL)
    findings += notable(better_scores(comparison), _LEVEL)
    findings += idle_required_edges(residuals, settings["required"], rng)
    return ModelCheck(_findings=sorted(findings, key=lambda x: -x.size), _comparison=comparison)

"""Draws of the parameters, as users see them."""

import functools
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence, Sized
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from jaxdag._data.columns import Names, index_of, indices_of
from jaxdag._data.interventions import Interventions
from jaxdag._data.series import Lagged
from jaxdag._data.table import Table
from jaxdag._graphs.dag import adjacency
from jaxdag._model.conjugate import Conjugate
from jaxdag._results.effects.adjusted import adjusted_effects
from jaxdag._results.effects.evidence import conditional_means
from jaxdag._results.effects.imputed import log_densities
from jaxdag._results.effects.linear import Equations
from jaxdag._results.effects.monte_carlo import Answer
from jaxdag._results.effects.network import Networks
from jaxdag._results.effects.observed import counterfactuals
from jaxdag._results.effects.summaries import Effects, Outcomes, Reliability
from jaxdag._results.export.graph_files import written_lines
from jaxdag._results.export.networks import ParentSets, bif_lines, pgmpy_network
from jaxdag._support.errors import InputError, listed
from jaxdag._support.files import PathLike
from jaxdag._support.runtime import to_device

Setting = Mapping[Hashable, Any]
"""Variables, and the values that they are set to."""

_BLOCK = 2**22
"""Effects are computed for as many causes at once as take this many numbers."""


_AVERAGED = "The effect of a unit more is a mean over the rows: dose_response() gives its curve."
_LINEARISED = "The adjustment is linear, and ignores the model's curves."

_DOSES = 25


class Parameters:
    """Draws of DAGs with their parameters, in the data's own units.

    `Posterior.parameters` and `draw_parameters` make them.

    Attributes:
        names: The variables.
        levels: Each categorical variable's levels. The first is its reference.
        terms: The labels of the coefficients' rows and columns: the numeric variables, and "x=b"
            for each level but the reference. With numeric data they are the names.
    """

    def __init__(self, *, _networks: Networks, _reliability: Reliability) -> None:
        self._networks, self._reliability = _networks, _reliability
        self._encoding = encoding = _networks.encoding
        self.names = encoding.names
        self.levels = {self.names[v]: levels for v, levels in enumerate(encoding.levels) if levels}
        self.terms = encoding.labels(range(len(self.names)))

    def __len__(self) -> int:
        return len(self._networks.dags)

    def __repr__(self) -> str:
        count = f"{len(self):,} draws of the parameters of {len(self.names)} variables."
        return "\n".join([*self._reliability.notes(), count])

    def dags(self) -> Bool[Array, "draws n n"]:
        """Each draw's DAG, `[draw, parent, child]`."""
        return to_device(self._networks.dags.matrices(adjacency))

    def coefficients(self) -> Float[Array, "draws terms terms"]:
        """The weights in `x = intercepts + x @ coefficients + noise`, `[draw, parent, child]`."""
        return to_device(self._of_numeric(self._dense()))

    def intercepts(self) -> Float[Array, "draws terms"]:
        """Each equation's constant. A categorical term has no equation, and so gets NaN."""
        return to_device(self._of_numeric(self._untied(self._equations().intercepts)))

    def variances(self) -> Float[Array, "draws terms"]:
        """The variance of each equation's noise."""
        return to_device(self._of_numeric(self._untied(self._equations().variances)))

    def modified_cholesky(self) -> tuple[Float[Array, "draws n n"], Float[Array, "draws n n"]]:
        """BCDAG's `(L, D)`: the identity *less* the coefficients, and the diagonal variances."""
        factor, variances = self._factors()
        return to_device(factor), to_device(variances[:, None] * np.eye(len(self.names)))

    def precision(self) -> Float[Array, "draws n n"]:
        """The inverse of the variables' covariance, `L D^-1 L'`."""
        factor, variances = self._factors()
        return to_device((factor / variances[:, None]) @ factor.swapaxes(1, 2))

    def probability_tables(self, node: Hashable) -> dict[tuple[str, ...], Float[Array, "..."]]:
        """A categorical variable's tables, for each set of categorical parents that it has.

        The axes are: the draws with those parents, in their order; each parent; the variable.

        Args:
            node: The variable's name.

        Returns:
            The tables, under the names of each set of parents.
        """
        child = index_of(node, self.names, "node")
        if not self._encoding.categorical[child]:
            raise InputError(f"{node!r} is numeric, so it has no tables. Use coefficients().")
        return {
            tuple(self.names[u] for u in parents): to_device(tables)
            for (owner, parents), tables in self._networks.tables.tables.items()
            if owner == child and self._encoding.categorical[list(parents)].all()
        }

    def effects(
        self,
        causes: Names | None = None,
        outcomes: Names | None = None,
        *,
        joint: bool = False,
        adjusted: bool = False,
    ) -> Effects:
        """The total causal effects in each draw. See `Posterior.effects`.

        Returns:
            Their draws and summaries.
        """
        encoding = self._encoding
        rows, columns = self._chosen(causes, "causes"), self._chosen(outcomes, "outcomes")
        if joint and causes is None:
            raise InputError("joint=True sets the causes together. Name them as causes.")
        if joint and len(rows) > 1 and encoding.categorical[rows].any():
            raise InputError(
                "In a joint intervention on a categorical variable, each cause's effect depends on "
                "the others' values. Compare two settings with do({...}, versus={...})."
            )
        if joint and adjusted:
            raise InputError(
                "adjusted=True is for one cause at a time. Leave out joint or adjusted."
            )
        networks, held = self._networks, [v for v in rows if joint and not encoding.categorical[v]]
        estimate = functools.partial(networks.effects, outcomes=columns, held=held)
        if adjusted:
            estimate = functools.partial(
                adjusted_effects, networks.pooled, networks.key, outcomes=columns
            )
        owners = [encoding.owners[encoding.terms(nodes)] for nodes in (rows, columns)]
        firsts = [encoding.labels([v], first=0)[0] for v in rows if encoding.categorical[v]]
        captions = [f"Levels are set against {listed(firsts)}."] * bool(firsts)
        captions += ["Each effect is adjusted for its cause's parents."] * adjusted
        if networks.conjugate.additive:
            captions.append(_LINEARISED if adjusted else _AVERAGED)
        if not adjusted:
            networks.conjugate.warn_if_unit_is_large(rows)
        return Effects(
            _caption=" ".join(captions),
            _explains_zeros=not adjusted,
            _blocks=functools.partial(_in_blocks, networks, rows, estimate),
            _labels=(encoding.labels(rows), encoding.labels(columns)),
            _distinct=owners[0][:, None] != owners[1],
            _reliability=self._reliability,
        )

    def do(
        self, values: Setting, outcomes: Names | None = None, *, versus: Setting | None = None
    ) -> Outcomes:
        """The outcomes' means and probabilities in each draw. See `Posterior.do`.

        Returns:
            Their draws and summaries.
        """
        settings = [self._held(values, "do")]
        settings += [] if versus is None else [self._held(versus, "versus")]
        columns = self._outcomes(outcomes, settings[0])
        caption, signs = f"With {_in_words(values)}", np.array([1, -1][: len(settings)])
        caption += "." if versus is None else f", minus the same with {_in_words(versus)}."
        return self._as_outcomes(self._networks.means(columns, settings, signs), columns, caption)

    def query(
        self,
        outcomes: Names | None = None,
        *,
        given: Setting | None = None,
        do: Setting | None = None,
    ) -> Outcomes:
        """The outcomes' means and probabilities in each draw. See `Posterior.query`.

        Returns:
            Their draws and summaries.
        """
        given, do = {} if given is None else given, {} if do is None else do
        seen, held = self._held(given, "given"), self._held(do, "do")
        if not seen:
            return self.do(do, outcomes)
        columns, encoding = self._outcomes(outcomes, seen | held), self._encoding
        for other, role in (held, "set in do"), (columns, "an outcome"):
            if both := [repr(self.names[v]) for v in seen if v in other]:
                raise InputError(f"{listed(both)} cannot be both given and {role}. Choose one.")
        for node, value in seen.items():
            if (pair := encoding.binary and encoding.binary[node]) and value not in pair:
                name = self.names[node]
                raise InputError(f"{name!r} is only ever {pair[0]} or {pair[1]}. Give one of them.")
        caption = f"Given {_in_words(given)}" + f", with {_in_words(do)} set" * bool(held) + "."
        estimate = conditional_means(self._networks, columns, held, seen)
        return self._as_outcomes(estimate, columns, caption)

    def log_predictive_density(
        self, data: Table | Lagged, *, interventions: Interventions | None = None
    ) -> Float[np.ndarray, " rows"]:
        """Each row's log density under these DAGs. See `Posterior.log_predictive_density`.

        Returns:
            One number for each row.
        """
        return log_densities(self._networks.pooled, data, interventions)

    def to_pgmpy(self) -> Any:
        """The DAG with its posterior mean parameters, as a discrete or a linear pgmpy network.

        The draws must be of one DAG, as in `draw_parameters(post.best_dag(), data)`.
        """
        return pgmpy_network(*self._one_network())

    def to_bif(self, path: PathLike | None = None) -> str:
        """A discrete `to_pgmpy` as BIF text, which also replaces the file `path` if that is given.

        In names and levels, any character but a letter, a digit, "." or "-" becomes "_".

        Args:
            path: A file to write it to as well. Any file that is there is replaced.

        Returns:
            The text.
        """
        return written_lines(path, bif_lines(*self._one_network()))

    def _one_network(self) -> tuple[Conjugate, ParentSets]:
        pooled = self._networks.pooled
        dags = pooled.dags.parent_lists()
        if (dags != dags[0]).any() or len(pooled.conjugates) > 1:
            raise InputError(
                "A network has one DAG and one set of parameters, and these draws have several. "
                "Export draw_parameters(post.best_dag(), data)."
            )
        return pooled.first, [pooled.dags.parents(0, node) for node in range(len(self.names))]

    def _dose_response(self, cause: Hashable, outcomes: Names, doses: Any) -> Outcomes:
        """See `Posterior.dose_response`."""
        encoding, conjugate = self._encoding, self._networks.conjugate
        node, columns = index_of(cause, self.names, "cause"), self._chosen(outcomes, "outcomes")
        doses = encoding.discrete.levels[node] if doses is None else doses
        if doses is None:
            low, high = conjugate.bulk(node)
            doses = np.linspace(low, high, _DOSES)
        if not len(values := encoding.encode(node, doses)):
            raise InputError("doses is empty. Give some values, or leave it out.")
        conjugate.warn_if_outside({node: values})
        curve = self._networks.means(columns, [{node: x} for x in values], np.eye(len(values)))
        return Outcomes(
            _blocks=functools.partial(iter, [curve]),
            _labels=encoding.labels(columns, first=0),
            _reliability=self._reliability,
            _caption=f"With {self.names[node]} set to each dose.",
            _index=pd.Index(encoding.decoded(node, values), name=self.names[node]),
            _row_label="dose",
        )

    def _counterfactual(self, rows: Any, do: Any, outcomes: Names | None) -> Outcomes:
        """See `Posterior.counterfactual`."""
        encoding = self._encoding
        (values, index), setting = encoding.some_rows(rows), encoding.setting(do, "do")
        check_lengths(setting, len(values))
        self._networks.conjugate.warn_if_outside(setting)
        if gaps := [repr(self.names[v]) for v in np.flatnonzero(np.isnan(values).any(axis=0))]:
            raise InputError(
                f"Values are missing in {listed(gaps)}. Drop those rows, or complete them with "
                "impute(rows)."
            )
        columns = self._outcomes(outcomes, setting)
        return Outcomes(
            _blocks=functools.partial(counterfactuals, self._networks, columns, values, setting),
            _labels=encoding.labels(columns, first=0),
            _reliability=self._reliability,
            _caption=f"Had {listed(self.names[v] for v in setting) or 'nothing'} been set.",
            _index=index,
        )

    def _outcomes(self, outcomes: Names | None, known: Collection[int]) -> list[int]:
        """By default, the variables that are not `known`."""
        free = [v for v in range(len(self.names)) if v not in known] or list(known)
        return free if outcomes is None else self._chosen(outcomes, "outcomes")

    def _as_outcomes(self, estimate: Answer, columns: Sequence[int], caption: str) -> Outcomes:
        return Outcomes(
            _blocks=functools.partial(iter, [estimate]),
            _labels=self._encoding.labels(columns, first=0),
            _reliability=self._reliability,
            _caption=caption,
        )

    def _chosen(self, given: Names | None, role: str) -> list[int]:
        if not (chosen := indices_of(self.names if given is None else given, self.names, role)):
            raise InputError(f"{role} is empty. Name some variables, or leave it out for all.")
        return chosen

    def _held(self, values: Setting, role: str) -> dict[int, float]:
        setting = self._encoding.setting(values, role)
        if many := [self.names[v] for v, column in setting.items() if len(column) != 1]:
            raise InputError(f"{role} must set {many[0]!r} to one value. Call it once for each.")
        self._networks.conjugate.warn_if_outside(setting)
        return {node: column[0] for node, column in setting.items()}

    def _equations(self) -> Equations:
        if self._networks.conjugate.additive:
            raise InputError(
                "An additive model has curves, and no linear equations. Use dose_response() or "
                'effects(), or fit with score="auto".'
            )
        if not self._networks.equations:
            raise InputError("Categorical data have no linear equations. Use probability_tables().")
        return self._networks.equations

    def _dense(self) -> Float[np.ndarray, "draws terms terms"]:
        equations, m = self._equations(), len(self._encoding.tied.owners)
        dense = np.zeros((len(self), m + 1, m))  # Padding lands in the last row.
        parents, slopes = np.asarray(equations.parents), np.asarray(equations.coefficients)
        np.put_along_axis(dense, parents.swapaxes(1, 2), slopes.swapaxes(1, 2), axis=1)
        return self._untied(self._untied(dense[:, :m]).mT).mT

    def _untied(self, values: Any) -> Float[np.ndarray, "*shape terms"]:
        """From the `tied` terms, on the last axis."""
        return np.asarray(values) @ self._encoding.tying.T if self._encoding.ordinal else values

    def _of_numeric(self, values: Array | np.ndarray) -> np.ndarray:
        return np.where(self._encoding.categorical[self._encoding.owners], np.nan, values)

    def _factors(self) -> tuple[Float[np.ndarray, "draws n n"], Float[np.ndarray, "draws n"]]:
        if self.levels:
            raise InputError(
                "With categorical variables there is no precision matrix. "
                "Use coefficients(), variances() and probability_tables()."
            )
        return np.eye(len(self.names)) - self._dense(), np.asarray(self._equations().variances)


def check_lengths(setting: Mapping[int, Sized], rows: int) -> None:
    """Refuse a setting that has neither one value nor one for each row."""
    if {len(column) for column in setting.values()} - {1, rows}:
        raise InputError(f"do must give each variable one value, or {rows}: one for each row.")


def _in_words(setting: Setting) -> str:
    return ", ".join(f"{name}={value}" for name, value in setting.items()) or "nothing set"


def _in_blocks(
    networks: Networks, causes: Sequence[int], estimate: Callable[[Sequence[int]], Answer]
) -> Iterator[Answer]:
    encoding = networks.encoding
    # Each block repeats the eliminations, so categorical data get larger ones.
    budget = _BLOCK * (4 if encoding.categorical.all() else 1)
    size = max(budget // (len(networks.dags) * max(len(encoding.owners), 1)), 1)
    blocks = np.cumsum((encoding.blocks[list(causes)] >= 0).sum(axis=1)) // size
    for block in np.split(np.array(causes), np.flatnonzero(np.diff(blocks)) + 1):
        yield estimate(block.tolist())

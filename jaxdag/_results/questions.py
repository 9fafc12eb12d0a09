"""What a posterior says of effects and of new rows. Each answer averages over its draws."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jaxdag._data.columns import Names, index_of
from jaxdag._data.interventions import Interventions
from jaxdag._data.series import Lagged
from jaxdag._data.table import Table
from jaxdag._graphs.draws import Draws
from jaxdag._model.pooled import PooledDraws
from jaxdag._results.diagnostics import Diagnostics
from jaxdag._results.effects import predictive
from jaxdag._results.effects.imputed import (
    imputations,
    incomplete_predictions,
    log_densities,
)
from jaxdag._results.effects.network import Networks
from jaxdag._results.effects.observed import level_predictions, numeric_predictions
from jaxdag._results.effects.parameters import Parameters, Setting, check_lengths
from jaxdag._results.effects.summaries import Effects, Outcomes, Reliability, tails
from jaxdag._results.fitted_model import FittedModel
from jaxdag._support.errors import ConvergenceWarning, InputError, check_count, warn
from jaxdag._support.keys import Key, as_generator, as_key

_PREDICTING_DAGS = 4096
"""New rows come from at most this many of the draws, chosen at random."""


class CausalQuestions:
    """The methods of `Posterior` that need the parameters."""

    diagnostics: Diagnostics
    _draws: Draws
    _model: FittedModel

    def parameters(self, count: int = 1000, *, key: Key = 0) -> Parameters:
        """`count` evenly spaced DAGs, each with one draw of its parameters.

        Args:
            count: How many draws to make.
            key: A seed or a JAX random key.

        Returns:
            The draws.
        """
        return self._parameters(count, key)

    def effects(
        self,
        causes: Names | None = None,
        outcomes: Names | None = None,
        *,
        joint: bool = False,
        adjusted: bool = False,
        count: int = 1000,
        key: Key = 0,
    ) -> Effects:
        """The posterior of total causal effects, `[cause, outcome]`, in the data's own units.

        An effect is the change in the outcome's mean when every row's cause is made one unit
        higher than it would be. A categorical variable has a row and a column for each level but
        its first: the cause is set to that level instead of the first, and the outcome is that
        level's probability. An effect is exactly zero in a DAG that has no directed path.

        Args:
            causes: A name or several. By default all.
            outcomes: The same.
            joint: Whether the causes are set together, so that none responds to another.
            adjusted: Whether to regress each outcome on the cause and on the cause's parents in
                each DAG. That does not rest on any other edge being absent.
            count: How many draws to make.
            key: A seed or a JAX random key.

        Returns:
            The draws and summaries of each pair of a cause and an outcome.

        Examples:
            >>> data = jaxdag.simulate_gaussian(jaxdag.random_dag(5, degree=2), 300).data
            >>> post = jaxdag.fit(data)
            >>> post.effects(outcomes="x0").table().columns[:3].tolist()
            ['cause', 'outcome', 'mean']
        """
        return self._parameters(count, key).effects(
            causes, outcomes, joint=joint, adjusted=adjusted
        )

    def do(
        self,
        values: Setting,
        outcomes: Names | None = None,
        *,
        versus: Setting | None = None,
        count: int = 1000,
        key: Key = 0,
    ) -> Outcomes:
        """The posterior of each outcome's mean, or of its levels' probabilities, under a setting.

        Args:
            values: The variables to set, and their values. `{}` sets none.
            outcomes: A name or several. By default all that are not set.
            versus: Another setting. The result is then the first less the second, draw by draw.
            count: How many draws to make.
            key: A seed or a JAX random key.

        Returns:
            The draws and summaries of each outcome.

        Examples:
            >>> data = jaxdag.simulate_gaussian(jaxdag.random_dag(5, degree=2), 300).data
            >>> post = jaxdag.fit(data)
            >>> change = post.do({"x0": 1}, "x1", versus={"x0": 0})
            >>> lower, upper = change.interval(0.9)
        """
        return self._parameters(count, key).do(values, outcomes, versus=versus)

    def dose_response(
        self,
        cause: Hashable,
        outcomes: Names,
        doses: ArrayLike | None = None,
        *,
        count: int = 1000,
        key: Key = 0,
    ) -> Outcomes:
        """`do` at each of many values of one cause, `[dose, outcome]`.

        Its `table()` has the curve and its band, and `plot.dose_response` draws them. Only
        `score="additive"` lets a continuous outcome's curve bend.

        Args:
            cause: The variable to set.
            outcomes: A name or several.
            doses: Its values. By default all its levels, or 25 about the middle of the data.
            count: How many draws to make. Each is a whole curve.
            key: A seed or a JAX random key.

        Returns:
            The draws and summaries of each dose and outcome.

        Examples:
            >>> data = jaxdag.simulate_gaussian(jaxdag.random_dag(5, degree=2), 300).data
            >>> post = jaxdag.fit(data)
            >>> post.dose_response("x0", "x1", doses=[-1, 0, 1]).mean().shape
            (3, 1)
        """
        return self._parameters(count, key)._dose_response(cause, outcomes, doses)

    def query(
        self,
        outcomes: Names | None = None,
        *,
        given: Setting | None = None,
        do: Setting | None = None,
        count: int = 1000,
        key: Key = 0,
    ) -> Outcomes:
        """The posterior of each outcome's mean, or of its levels' probabilities, given evidence.

        Args:
            outcomes: A name or several. By default all that are neither given nor set.
            given: The variables that were observed, and their values. With `do`, they were observed
                after the intervention.
            do: The variables to set, and their values.
            count: How many draws to make.
            key: A seed or a JAX random key.

        Returns:
            The draws and summaries of each outcome.

        Warns:
            DataWarning: If the evidence is very unlikely. If too few simulated rows agree with it,
                the answer is NaN.

        Examples:
            >>> data = jaxdag.simulate_gaussian(jaxdag.random_dag(5, degree=2), 300).data
            >>> post = jaxdag.fit(data)
            >>> post.query("x0", given={"x1": 0.5}).outcomes
            ('x0',)
        """
        return self._parameters(count, key).query(outcomes, given=given, do=do)

    def counterfactual(
        self,
        rows: Table | Lagged,
        do: Setting | pd.DataFrame,
        outcomes: Names | None = None,
        *,
        count: int = 1000,
        key: Key = 0,
    ) -> Outcomes:
        """What each observed row would have held under a setting, `[row, outcome]`.

        Every variable keeps its noise. That is a numeric variable's residual, an ordinal one's
        quantile, and otherwise a Gumbel number for each level. No data can confirm those forms.

        Args:
            rows: A table with every fitted variable.
            do: Variables to set, each to one value or to one for each row.
            outcomes: A name or several. By default all that are not set.
            count: How many draws to make. Each has a value for every row, so the mean of a level
                is its probability.
            key: A seed or a JAX random key.

        Returns:
            The draws and summaries of each row and outcome.
        """
        return self._parameters(count, key)._counterfactual(rows, do, outcomes)

    def predict_column(
        self,
        rows: Table | Lagged,
        column: Hashable,
        *,
        level: float = 0.9,
        count: int = 200,
        key: Key = 0,
    ) -> pd.DataFrame:
        """Predict one variable in new rows from all the others, its effects as well as its causes.

        For a variable with levels, or with just two values, the result has each one's probability,
        in their order. For any other it has the `mean`, and the `lower` and `upper` ends of the
        interval for the row's value.

        Args:
            rows: A table with every other fitted variable. Any values of `column` are ignored. Gaps
                are summed out, and so are levels that the fitted data lacked, with a warning.
            column: The variable to predict.
            level: The probability of the intervals.
            count: How many draws to make.
            key: A seed or a JAX random key.

        Returns:
            A row for each new row, under the same index.

        Examples:
            >>> data = jaxdag.simulate_gaussian(jaxdag.random_dag(5, degree=2), 300).data
            >>> post = jaxdag.fit(data)
            >>> post.predict_column(data[:2], "x1").columns.tolist()
            ['mean', 'lower', 'upper']
        """
        shares, pooled = tails(level), self._spread(count)
        encoding = pooled.first.encoding
        node = index_of(column, encoding.names, "column")
        values, index = encoding.some_rows(rows, ignored=[node], unseen_as_gaps=True)
        levels, partial = encoding.discrete.levels[node], np.isnan(values).any(axis=1)
        found = np.empty((len(values), len(levels) if levels else 3))
        if partial.any():
            rng = as_generator(key, "gaps")
            found[partial] = incomplete_predictions(pooled, node, values[partial], shares, rng)
        if not partial.all():
            given = Networks(pooled, as_key(key)), node, values[~partial]
            found[~partial] = (
                level_predictions(*given) if levels else numeric_predictions(*given, shares)
            )
        return pd.DataFrame(found, index, pd.Index(levels or ["mean", "lower", "upper"]))

    def impute(
        self,
        rows: Table | Lagged,
        *,
        interventions: Interventions | None = None,
        count: int = 20,
        key: Key = 0,
    ) -> list[pd.DataFrame]:
        """Completed copies of some rows, which may be the fitted ones.

        Each copy has its own DAG and parameters, and draws a row's gaps given the rest of that row.
        It has the fitted variables alone, under the rows' own index.

        Args:
            rows: A table with every fitted variable.
            interventions: As in `fit`.
            count: How many copies to make.
            key: A seed or a JAX random key.

        Returns:
            The copies.
        """
        pooled = self._spread(count)
        encoding, rng = pooled.first.encoding, as_generator(key, "gaps")
        values, mask, index = encoding.rows(rows, interventions)
        copies = imputations(pooled, values, mask | pooled.first.inputs, rng)
        return [encoding.decode(copy).set_axis(index) for copy in copies]

    def predict(
        self, rows: int | None = None, *, do: Setting | pd.DataFrame | None = None, key: Key = 0
    ) -> pd.DataFrame:
        """Independent new rows from the posterior predictive distribution.

        Args:
            rows: How many. By default as many as `do` has, or else 1,000.
            do: Variables to set, each to one value or to one for each row.
            key: A seed or a JAX random key.

        Returns:
            The rows, with a column for each variable.
        """
        encoding = (pooled := self._pooled()).first.encoding
        fixed = encoding.setting({} if do is None else do, "do")
        if rows is None:
            lengths = {len(column) for column in fixed.values()} - {1}
            rows = len(do) if isinstance(do, pd.DataFrame) else max(lengths, default=1000)
        check_count("rows", rows, least=1)
        check_lengths(fixed, rows)
        pooled.first.warn_if_outside(fixed)
        rng = as_generator(key, "predict")
        pooled = pooled[rng.permutation(len(pooled))[: min(rows, _PREDICTING_DAGS)]]
        table = encoding.decode(predictive.draw_rows(pooled, rows, fixed, rng))
        if isinstance(do, pd.DataFrame) and len(do) == rows:
            return table.set_axis(do.index)
        return table

    def log_predictive_density(
        self, data: Table | Lagged, *, interventions: Interventions | None = None, count: int = 1000
    ) -> Float[np.ndarray, " rows"]:
        """The log density of each new row on its own, in the data's units, in float64.

        It is averaged over `dags(count)`, and is conditional on the variables that were set.
        `data` and `interventions` are as in `fit`, and other columns are ignored. A row's gaps
        are summed out, by simulation.

        Args:
            data: The new rows.
            interventions: Which of their values were set.
            count: How many DAGs to average over.

        Returns:
            One number for each row.
        """
        check_count("count", count, least=1)
        pooled = self._pooled()
        return log_densities(pooled[pooled.dags.spaced(count)], data, interventions)

    @property
    def _reliability(self) -> Reliability:
        return Reliability(self.diagnostics.converged, self.diagnostics.bias)

    def _parameters(self, count: int, key: Key) -> Parameters:
        networks = Networks(self._spread(count), as_key(key))
        return Parameters(_networks=networks, _reliability=self._reliability)

    def _spread(self, count: int) -> PooledDraws:
        check_count("count", count, least=1)
        return self._pooled().spread(count)

    def _pooled(self) -> PooledDraws:
        if not self._model.conjugate:
            raise InputError(
                f"This posterior ({self._model.description}) has no prior for parameters. Fit "
                "with the default score, or use draw_parameters(post.dags(), data) with the same "
                "weights and interventions."
            )
        if not self.diagnostics.converged:
            message = "The posterior has not converged, so neither has this. See its diagnostics."
            warn(ConvergenceWarning(message))
        return self._model.pooled(self._draws)

    def _spaced(self, count: int) -> Int[np.ndarray, " count"]:
        check_count("count", count, least=1)
        return self._draws.spaced(count)

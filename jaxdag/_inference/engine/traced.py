"""Driving the rounds inside one trace, with `while_loop`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, PRNGKeyArray

from jaxdag._graphs.dag import parent_lists
from jaxdag._inference.engine import chains
from jaxdag._inference.engine.modes import SEARCHES, ModeSearch, SearchNoise
from jaxdag._inference.engine.review import Reviewer, RoundPlan
from jaxdag._inference.engine.round import Outset, Round, RoundState
from jaxdag._inference.engine.rounds import FEW_NODES, Driver, Run, sample_within, select_and_sample
from jaxdag._inference.kernels.sampler import BaseSampler
from jaxdag._inference.search.restarts import UNIFORMS, traced_search
from jaxdag._model.weights import FamilyWeights
from jaxdag._spaces.candidates import Selector, codebook_of
from jaxdag._spaces.codebook import Codebook
from jaxdag._spaces.scorer import TracedScorer
from jaxdag._spaces.tables import WeightTables, build_tables
from jaxdag._support.control import TRACED
from jaxdag._support.runtime import Filtered


def needs_search(n: int, entries: int) -> bool:
    """Whether a traced run of n nodes must search for its candidates."""
    return n > FEW_NODES or _complete_entries(n) > entries


def _complete_entries(n: int) -> int:
    return n << max(n - 1, 1)


@dataclasses.dataclass(frozen=True)
class TracedDriver(Driver):
    """Stops a round at `max_sweeps`.

    Attributes:
        dtype: That of the chains. By default it is the tables'.
        largest_spread: It gives up at once on tables whose spread is beyond this.
    """

    sampler: BaseSampler
    key: PRNGKeyArray
    tolerance: float
    max_sweeps: Any
    dtype: Any = None
    largest_spread: float = np.inf

    control = TRACED

    def run(self, model: FamilyWeights, entries: int) -> Run:
        """Sample the posterior, with tables of `entries` in all."""
        scorer = TracedScorer.within(jax.lax.stop_gradient(model), entries)
        if not needs_search(n := scorer.n, entries):
            codebook = Codebook.plain(parent_lists(scorer.possible, scorer.width))
            tables = build_tables(scorer, codebook, _complete_entries(n))
            return sample_within(self, tables, Outset.annealing(self.sampler, n))
        selector = Selector(scorer, entries, self.tolerance, scorer.required)
        search = ModeSearch(scorer, traced_search(scorer), self.sampler.groups or 1, self.tolerance)
        reviewer = Reviewer(self.sampler, selector, search)
        return select_and_sample(self, reviewer, reviewer.first_plan(self.uniforms(0, 0)))

    def uniforms(self, number: Any, sweeps: Any) -> SearchNoise:
        key = jax.random.fold_in(
            jax.random.fold_in(jax.random.fold_in(self.key, 0), number), sweeps
        )
        return jax.random.uniform(key, (SEARCHES, UNIFORMS))

    def tables(self, selector: Selector, plan: RoundPlan) -> WeightTables:
        codebook = codebook_of(selector.scorer, plan.selection.inside, plan.selection.bundled)
        return build_tables(selector.scorer, codebook, selector.entries)

    def begin(self, number: Any, tables: WeightTables, outset: Outset) -> tuple[Round, RoundState]:
        outset = jax.tree.map(jnp.asarray, outset)
        space = tables.space(self.sampler._queries, self.dtype or tables.logs.dtype)
        key = jax.random.fold_in(self.key, number)
        round_ = Round(self.sampler, tables, space, self.tolerance, chains.advance)
        groups = chains.start(Filtered(self.sampler), key, space, tables.start_from(outset.dags))
        return round_, round_.init(groups, outset)

    def iterate(self, round_: Round, state: RoundState, plan: RoundPlan | None) -> RoundState:
        def going(state: RoundState) -> Bool[Any, ""]:
            return ~(round_.done(state) | self.must_stop(state)) & self.may_refine(round_)

        return TRACED.while_loop(going, round_.step, state)

    def must_stop(self, state: RoundState) -> Bool[Any, ""]:
        return state.has_result & (state.sweeps >= self.max_sweeps)

    def may_refine(self, round_: Round) -> Bool[Any, ""]:
        return ~(round_.tables.spread > self.largest_spread)

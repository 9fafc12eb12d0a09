"""The plan and the round's state, as a checkpoint keeps them."""

import itertools
from collections.abc import Callable

import jax
import numpy as np

from jaxdag._inference.engine.chains import Groups
from jaxdag._inference.engine.modes import Modes
from jaxdag._inference.engine.review import RoundPlan
from jaxdag._inference.engine.round import Outset, Round, RoundState
from jaxdag._inference.engine.widening import Widening
from jaxdag._spaces.candidates import Selection
from jaxdag._support.archive import Record


def plan_record(plan: RoundPlan) -> Record:
    """The outset is left to the round."""
    return {
        "selection": plan.selection._asdict(),
        "modes": plan.modes._asdict(),
        "widening": plan.widening and plan.widening.record(),
    }


def restored_plan(state: Record | None, first_plan: Callable[[], RoundPlan]) -> RoundPlan:
    """The plan in a checkpoint's state, if any. Format 1 has no searches, so they are run now."""
    if not (state and (state.get("plan") or state.get("candidates"))):
        return first_plan()
    if old := state.get("candidates"):
        selection = Selection(old["inside"], old["importance"], old["tried"], old["inside"] & False)
        wide = old["wide"] and old["wide"] | {"inside": old["inside"], "left_out": old["left_out"]}
        plan = first_plan()
        modes = plan.modes._replace(tested=selection.bundled)
        return RoundPlan(selection, modes, plan.outset, Widening.restored(wide))
    record = state["plan"]
    modes = Modes(**{name: np.asarray(value) for name, value in record["modes"].items()})
    outset = Outset(**state["round"]["outset"])
    dags = np.zeros((len(outset.annealed), *modes.dag.shape), bool)
    selection, widening = Selection(**record["selection"]), Widening.restored(record["widening"])
    return RoundPlan(selection, modes, outset._replace(dags=dags), widening)


def round_record(state: RoundState) -> Record:
    """The draws of a warm-up are its `pilot`, and later ones its `trace`."""
    (position, blocks), trace = state.groups.states, state.trace
    draws, leaves = trace.draws[: trace.length], jax.tree.leaves(position)
    chains = {"position": leaves[0] if len(leaves) == 1 else leaves, "blocks": blocks}
    return {
        "chains": {"sweeps": int(state.sweeps), **chains},
        "outset": state.outset._asdict(),
        "pilot": draws[:0] if state.warm else draws,
        "heated": state.heated,
        "trace": {"thinning": int(trace.thinning), "draws": list(draws) if state.warm else []},
        "checked": [float(state.error), float(state.rhat)],
        "swap_rates": trace.swap_rates[: trace.length],
    }


def restored_round(round_: Round, groups: Groups, record: Record) -> RoundState:
    """The reverse of `round_record`, given the groups as they started."""
    chains, sampled = record["chains"], record["trace"]["draws"]
    leaves = jax.tree.leaves([chains["position"], chains["blocks"]])
    states = jax.tree.unflatten(jax.tree.structure(groups.states), leaves)
    if "outset" in record:
        outset = Outset(**record["outset"])._replace(pause=np.int32(record["outset"]["pause"]))
    else:  # Format 1.
        outset = Outset.annealing(round_.sampler, 0)._replace(ladder=record["ladder"])
    state = round_.init(groups._replace(states=states), outset, chunks=len(sampled))
    trace, chunks = state.trace, sampled or record["pilot"]
    rates = itertools.chain(record["swap_rates"][-len(chunks) :], itertools.repeat(0))
    for index, chunk in enumerate(zip(chunks, rates, strict=False)):
        trace = trace.put(round_.tables, np.int32(index), *chunk)
    state = state._replace(
        sweeps=np.int32(chains["sweeps"]),
        warm=np.bool_(len(sampled)),
        heated=record["heated"],
        trace=trace._replace(thinning=np.int32(record["trace"]["thinning"])),
    )
    error, rhat = np.array(record.get("checked", [np.inf] * 2))
    return round_.checked(state._replace(error=error, rhat=rhat))

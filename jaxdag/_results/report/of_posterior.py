"""The report of a posterior over DAGs."""

import warnings
from collections.abc import Collection, Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxdag._graphs.mixed import ARROW
from jaxdag._results.checking.model_check import ModelCheck
from jaxdag._results.effects.summaries import Effects, Outcomes
from jaxdag._results.export.diagram import GROUNDS, Diagram
from jaxdag._results.report.page import (
    MOST_ROWS,
    Caveat,
    Curve,
    Listing,
    ListingRow,
    Page,
    Section,
    call_section,
    columns_section,
    counted_noun,
    surest_pairs,
)
from jaxdag._support.errors import ConvergenceWarning, InputError, listed

if TYPE_CHECKING:
    from jaxdag._results.posterior import Posterior

_LEAST_SHOWN, _SURE, _NAMED = 0.05, 0.9, 6

_EFFECT_DRAWS, _EFFECT_CELLS = (100, 1000), 2**19
"""Effects get so many draws, which are fewer where the variables are many."""

_LEAST_PATH = 0.1
"""An effect is listed if its path has at least this probability."""

_UNFINISHED = "The computation has NOT converged, so what follows are leads, and not findings."

_LEGEND = [
    ("directed", "the direction is settled"),
    ("unfixed", "the direction rests on the shape of the data, or on the prior"),
    ("undecided", "the direction is undecided"),
]

_ASSUMPTIONS = [
    "No hidden common causes. Anything that affects two of the variables must be in the table. "
    "Otherwise a link, and an effect along it, can appear where neither affects the other.",
    "No feedback. No variable affects itself through others, within the time that a row covers.",
    "No selection. Whether a row is in the table does not depend on the variables, and the rows "
    "are independent of each other.",
    "No cancelling paths. Two variables that are connected are taken to be dependent. A weak edge "
    "can be missed, so an absent edge is no proof of no effect.",
    "The right model. Each variable follows its parents in the way that the table of columns "
    "states, and is measured without much error.",
]


def posterior_page(
    post: "Posterior",
    title: str,
    check: ModelCheck | None,
    effects: Effects | None,
    answers: Mapping[str, Effects | Outcomes],
) -> Page:
    """The arguments are those of `Posterior.report`."""
    diagram, model = post._diagram(_LEAST_SHOWN), post._model
    gaps = model.gaps or "No gaps were summed out. If any rows had gaps, they were left out."
    convergence = "These figures speak of the computation alone, and not of the model."
    return Page(
        title=title,
        subject=f"{model.description}.",
        found=[*[_UNFINISHED] * (not post.diagnostics.converged), *_found(diagram)],
        caveats=list(_caveats(post, diagram, check)),
        diagram=diagram,
        measure="probability",
        legend=_LEGEND,
        answers=[_answer(post, place, *item) for place, item in enumerate(answers.items(), 1)],
        sections=[
            _links(post, diagram),
            _effects(post, effects),
            columns_section(post.names, post._provenance, _models(post)),
            Section("gaps", "Missing values", [gaps]),
            _checks(post, check),
            Section("convergence", "Convergence", [convergence], verbatim=repr(post.diagnostics)),
            Section("assumptions", "Causal assumptions", [_knowledge(post)], items=_ASSUMPTIONS),
            call_section(post._provenance, post.settings),
        ],
    )


def _found(diagram: Diagram) -> list[str]:
    assert diagram.links is not None
    names, links = diagram.names, diagram.links
    likely = [pair for pair in surest_pairs(diagram) if links[pair] > 0.5]
    sure = [pair for pair in likely if links[pair] >= _SURE]
    if not likely:
        return ["No direct link between two variables is more likely than not."]
    settled = [
        f"{names[u]} → {names[v]}"
        for u, v in sure
        if _is_settled(diagram, u, v) and diagram.weight(u, v) >= _SURE
    ]
    found = [
        f"Among {counted_noun(len(names), 'variable')} the analysis finds "
        f"{counted_noun(len(sure), 'direct link')} with a probability of {_SURE} or more, and "
        f"{len(likely) - len(sure):,} more with a probability above one half."
    ]
    if settled:
        found.append(f"These are as sure of their direction too: {listed(settled, _NAMED)}.")
    return found


def _is_settled(diagram: Diagram, u: int, v: int) -> bool:
    return diagram.marks[u, v] == ARROW and not diagram.is_unfixed(u, v)


def _caveats(post: "Posterior", diagram: Diagram, check: ModelCheck | None) -> Iterator[Caveat]:
    yield _computation(post)
    if post.diagnostics.bias:
        yield Caveat("bad", "The sampler is biased", post.diagnostics._bias_lines()[0].strip())
    yield _model_fit(post, check)
    assert diagram.links is not None
    likely = [pair for pair in diagram.pairs() if diagram.links[pair] > 0.5]
    if unsettled := sum(not _is_settled(diagram, *pair) for pair in likely):
        text = (
            f"The data and the stated knowledge do not fix the direction of {unsettled:,} of the "
            f"{counted_noun(len(likely), 'likely link')}. Effects average over both directions."
        )
        yield Caveat("note", "Some directions are open", text)
    if post._model.gaps:
        text = "They are taken to be missing at random, which no table can confirm."
        yield Caveat("note", "Some values are missing", text)
    text = (
        "An arrow means a cause only if nothing outside the table affects both of its ends, and "
        "if there is no feedback. The data cannot confirm either."
    )
    yield Caveat("note", "Causes rest on assumptions", text)


def _computation(post: "Posterior") -> Caveat:
    found = post.diagnostics
    if faults := found._warnings():
        return Caveat("bad", "The computation has NOT converged", " ".join(map(str, faults)))
    if found.method == "exact" and not found.resamples:
        return Caveat("good", "The computation is exact", "It sums over every possible graph.")
    text = f"The standard error of each probability is at most {found.max_mcse:.3f}."
    return Caveat("good", "The computation has converged", text)


def _model_fit(post: "Posterior", check: ModelCheck | None) -> Caveat:
    consequence = "A model that does not fit can be sure of false edges."
    if check and (kinds := check._by_kind()):
        text = (
            f"The checks find {counted_noun(len(kinds), 'kind')} of misfit. This is the largest: "
            f"{kinds[0][0].problem} {consequence}"
        )
        if post._model.misfit:
            return Caveat("bad", "The model fits poorly", text)
        return Caveat("note", "The model does not fit in every way", text)
    if post._model.misfit:
        return Caveat("bad", "The model fits poorly", f"{post._model.misfit} {consequence}")
    if check:
        return Caveat("good", "The model passes its checks", "None of them finds a misfit.")
    return Caveat("note", "The model has not been checked in full", consequence)


def _links(post: "Posterior", diagram: Diagram) -> Section:
    assert diagram.links is not None
    names, edges, grounds = post.names, post._edges, post._grounds
    errors, links, rows = post.diagnostics.mcse, diagram.links, []
    for u, v in surest_pairs(diagram):
        numbers = links[u, v], edges[u, v], edges[v, u], max(errors[u, v], errors[v, u])
        rows.append(
            ListingRow([u, v], [names[u], names[v], *map(float, numbers), str(grounds[u, v])])
        )
    columns = "from", "to", "link", "this way", "reversed", "standard error", "direction"
    text = (
        "A link is a direct dependence that no other variable explains. Its probability is the sum "
        f"of those of its two directions. Links below {_LEAST_SHOWN} are not listed. The last "
        "column says what the direction rests on."
    )
    used = {row.cells[-1] for row in rows}
    items = [f"{ground}: {meaning}" for ground, meaning in GROUNDS.items() if ground in used]
    return Section("edges", "Edges", [text], Listing(columns, rows), items)


def _effects(post: "Posterior", chosen: Effects | None) -> Section:
    if not post._model.conjugate:
        return Section("effects", "Effects", ["This score has no parameters, and so no effects."])
    encoding = post._model.conjugate.encoding
    count = int(np.clip(_EFFECT_CELLS // max(len(encoding.owners), 1) ** 2, *_EFFECT_DRAWS))
    try:
        with warnings.catch_warnings():  # The report says what these would.
            warnings.simplefilter("ignore", ConvergenceWarning)
            effects = chosen or post.effects(count=count)
    except InputError as error:
        return Section("effects", "Effects", [f"The effects could not be computed. {error}"])
    nodes, table = _nodes(post, {*effects.causes, *effects.outcomes}, "effects"), effects.table()
    table = table if chosen else table[table["probability_nonzero"] >= _LEAST_PATH]
    causes, outcomes = (table[end].map(nodes).to_numpy(int) for end in ("cause", "outcome"))
    # Where they are too many, direct effects keep their places before those along long paths.
    merit = table["probability_nonzero"].to_numpy().round(2) + post._edges[causes, outcomes]
    order = np.argsort(-merit, kind="stable")[:MOST_ROWS]
    fields = ["cause", "outcome", "mean", "lower", "upper", "probability_nonzero"]
    cells = table[fields].to_numpy(object)
    rows = [ListingRow([int(causes[i]), int(outcomes[i])], cells[i].tolist()) for i in order]
    text = (
        "Each is the change in the outcome's mean if the cause were set one unit higher, along all "
        "paths and in the data's own units. For a level, as in x=b, a cause is set to it instead "
        "of its first level, and an outcome is its probability. The 90% interval, from lower to "
        "upper, covers the doubt about the graph too, so it reaches 0 where a path is in doubt."
    )
    limits = f"Listed are the effects whose path has a probability of {_LEAST_PATH} or more"
    limits += f", up to {MOST_ROWS:,}" * (len(table) > MOST_ROWS) + f", from {count:,} draws."
    columns = "cause", "outcome", "effect", "lower", "upper", "probability that it is not 0"
    paragraphs = [text, " ".join([*[limits] * (not chosen), *effects._notes()])]
    return Section("effects", "Effects", paragraphs, Listing(columns, rows, "{:.3g}"))


def _answer(post: "Posterior", place: int, question: str, answer: Effects | Outcomes) -> Section:
    _nodes(post, answer.outcomes, "answers")
    table = answer.table()[:MOST_ROWS].drop(columns=["std", "probability_positive"])
    nonzero, text = table.pop("probability_nonzero"), "From lower to upper is the 90% interval."
    if (nonzero < 1).any():
        table["probability that it is not 0"] = nonzero
    if not set(answer.outcomes) <= set(post.names):
        text += " An outcome such as y=b is the probability that y is b."
    curves = []
    if "dose" in table and pd.api.types.is_numeric_dtype(table["dose"]):
        by_outcome = list(table.sort_values("dose").groupby("outcome", sort=False))[:_NAMED]
        fields = ["dose", "mean", "lower", "upper"]
        curves = [Curve(str(name), *part[fields].to_numpy(float).T) for name, part in by_outcome]
    rows = [ListingRow([], cells) for cells in table.to_numpy(object).tolist()]
    listing = Listing(list(table.columns), rows, "{:.4g}")
    notes = " ".join([*answer._notes(), text])
    return Section(f"answer-{place}", str(question), [notes], listing, curves=curves)


def _nodes(post: "Posterior", labels: Collection[str], argument: str) -> dict[str, int]:
    """The variable of each label, such as "x" or "x=b". Other labels are refused."""
    conjugate, nodes = post._model.conjugate, range(len(post.names))
    known = {x: v for v in nodes for x in conjugate.encoding.labels([v], 0)} if conjugate else {}
    if unknown := set(labels) - known.keys():
        raise InputError(
            f"{argument} has {listed(map(repr, sorted(unknown)))}, which this posterior lacks. "
            "Give only results of the same posterior."
        )
    return known


def _models(post: "Posterior") -> dict[str, list[str]]:
    if not (conjugate := post._model.conjugate):
        return {}
    levels = [listed(map(str, found or ()), _NAMED) for found in conjugate.encoding.discrete.levels]
    return {"model": post._model.models()} | ({"levels": levels} if any(levels) else {})


def _checks(post: "Posterior", check: ModelCheck | None) -> Section:
    if not check:
        text = (
            "The full checks need the rows. To add them, use report(path, check=post.check(data))."
        )
        return Section("checks", "Model checks", [*filter(None, [post._model.misfit]), text])
    return Section("checks", "Model checks", [check._verdict()], items=check._items())


def _knowledge(post: "Posterior") -> str:
    forbidden = (
        post.settings["forbidden"].astype(bool) & ~np.eye(len(post.names), dtype=bool)
    ).sum()
    given = "No edge was ruled out or required beforehand."
    if forbidden or post.settings["required"].any():
        given = (
            f"Beforehand, {counted_noun(forbidden, 'edge')} had been ruled out and "
            f"{post.settings['required'].sum():,} required. The result takes that on trust."
        )
    return f"{given} Every probability also rests on these assumptions."

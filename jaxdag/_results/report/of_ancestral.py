"""The report of a graph with hidden causes."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from jaxdag._graphs.mixed import ARROW, TAIL
from jaxdag._results.export.diagram import Diagram
from jaxdag._results.report.page import (
    Caveat,
    Listing,
    ListingRow,
    Page,
    Section,
    call_section,
    columns_section,
    counted_noun,
    surest_pairs,
)
from jaxdag._support.errors import listed

if TYPE_CHECKING:
    from jaxdag._results.ancestral_result import AncestralResult

MARK_MEANINGS = [
    "a --> b  a is a cause of b, perhaps through hidden variables",
    "a <-> b  neither causes the other: something hidden drives both",
    "a o-> b  b is no cause of a: a causes b, or something hidden drives both",
    "a o-o b  any of these",
]

_LEGEND = [
    ("directed", "a cause"),
    ("confounded", "a hidden common cause"),
    ("circled", "a circle marks an end that is undecided"),
]

_ASSUMPTIONS = [
    "No feedback. No variable affects itself through others, within the time that a row covers.",
    "No selection. Whether a row is in the table does not depend on the variables, and the rows "
    "are independent of each other.",
    "No cancelling paths. Two variables that are connected are taken to be dependent. A weak link "
    "can be missed, and that can change the marks of others.",
    "The right model. The Gaussian model sees only linear dependence, and the categorical one "
    "only what remains once measurements are cut into bins.",
]

_NAMED = 6


def ancestral_page(result: "AncestralResult", title: str) -> Page:
    """The arguments are those of `AncestralResult.report`."""
    diagram, provenance = result._shown._diagram(None), result._provenance
    gaps = "No gaps were filled. Any row with a missing value was left out."
    if any(provenance.missing):
        gaps = (
            "The gaps were filled once, with draws that take them to be missing at random. The "
            "result leaves out the uncertainty of those values."
        )
    effects = "A graph with hidden causes gives no sizes of effects."
    return Page(
        title=title,
        subject=f"{result._description}.",
        found=list(_found(diagram)),
        caveats=list(_caveats(result)),
        diagram=diagram,
        measure=None if diagram.links is None else "confidence",
        legend=_LEGEND,
        sections=[
            _edges(result, diagram),
            columns_section(result.names, provenance, {}),
            Section("gaps", "Missing values", [gaps]),
            Section("search", "The search", [*result._heading()[2:], effects]),
            Section("assumptions", "Causal assumptions", items=_ASSUMPTIONS),
            call_section(provenance, result.settings),
        ],
    )


def _found(diagram: Diagram) -> Iterator[str]:
    names, marks, pairs = diagram.names, diagram.marks, surest_pairs(diagram)
    yield (
        f"Among {counted_noun(len(names), 'variable')} the search finds "
        f"{counted_noun(len(pairs), 'link')}. It allows for causes that are not in the table."
    )
    for ends, sign, text in [
        ((TAIL, ARROW), "→", "These are causes"),
        ((ARROW, ARROW), "and", "These pairs have a hidden common cause"),
    ]:
        chosen = [(u, v) for u, v in pairs if (marks[v, u], marks[u, v]) == ends]
        if chosen:
            yield f"{text}: {listed((f'{names[u]} {sign} {names[v]}' for u, v in chosen), _NAMED)}."


def _caveats(result: "AncestralResult") -> Iterator[Caveat]:
    if count := len(result._resamples):
        text = (
            f"It is the share of {count} searches on random halves of the rows that agree, and is "
            "not a probability."
        )
        yield Caveat("note", "Each link has a confidence", text)
    else:
        text = "It has no measure of doubt. To see how stable it is, search with bootstrap=100."
        yield Caveat("note", "This is a single best graph", text)
    if result.limit_cycle:
        text = "They went round in a cycle, of which this is the best graph."
        yield Caveat("bad", "The orientations did not settle", text)
    text = "The marks hold only if there is no feedback and no selection, and if no link is missed."
    yield Caveat("note", "Causes rest on assumptions", text)


def _edges(result: "AncestralResult", diagram: Diagram) -> Section:
    table, nodes = result._shown.edges(), {name: v for v, name in enumerate(result.names)}
    rows = [
        ListingRow([nodes[row[0]], nodes[row[2]]], row) for row in table.to_numpy(object).tolist()
    ]
    columns = [name.replace("_", " ") for name in table.columns]
    text = "The marks are those that the independences and the knowledge settle."
    if diagram.links is not None:
        text += " The numbers are the shares of the resamples that have the link, and its marks."
    return Section(
        "edges", "Edges", [text], Listing(columns, rows), verbatim="\n".join(MARK_MEANINGS)
    )

"""What a report holds, and its rendering. The template escapes every text that it is given."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdag._results.export.diagram import MARK_NAMES, Diagram
from jaxdag._results.report.provenance import Provenance
from jaxdag._support.display import distinctly_printable, printable
from jaxdag._support.files import PathLike, as_path, replacing

MOST_ROWS = 5000
"""The most rows of one table. That keeps the file under 5 MB."""

_KINDS = {
    "continuous": "measurements",
    "coded": "a few whole numbers",
    "labelled": "labels",
    "ordinal": "ordered levels",
}


class Caveat(NamedTuple):
    """One answer to how far the result can be trusted."""

    level: Literal["good", "note", "bad"]
    heading: str
    text: str


class ListingRow(NamedTuple):
    """The cells of a table's row, and the variables that it is about. With none it always shows."""

    nodes: Sequence[int]
    cells: Sequence[str | int | float]


class Listing(NamedTuple):
    """A table that can be sorted. `number` is the format of its floats."""

    columns: Sequence[str]
    rows: Sequence[ListingRow]
    number: str = "{:.2f}"


class Curve(NamedTuple):
    """An outcome's mean at some rising doses, and its band."""

    outcome: str
    doses: Float[np.ndarray, " doses"]
    mean: Float[np.ndarray, " doses"]
    lower: Float[np.ndarray, " doses"]
    upper: Float[np.ndarray, " doses"]

    def points(self, *lines: Float[np.ndarray, " doses"]) -> str:
        """A line, or out along one and back along another, within a square of side 100."""
        across = np.interp(self.doses, self.doses[[0, -1]], [0, 100])
        down = (np.interp(line, [self.lower.min(), self.upper.max()], [100, 0]) for line in lines)
        turns = (np.c_[across, y][::step] for y, step in zip(down, (1, -1), strict=False))
        return " ".join(f"{x:.2f},{y:.2f}" for x, y in np.vstack(list(turns)))


@dataclasses.dataclass(frozen=True)
class Section:
    """Paragraphs, curves, a table, a list, and text that keeps its layout. Any can be absent."""

    name: str
    title: str
    paragraphs: Sequence[str] = ()
    table: Listing | None = None
    items: Sequence[str] = ()
    verbatim: str = ""
    curves: Sequence[Curve] = ()


@dataclasses.dataclass(frozen=True, kw_only=True)
class Page:
    """A whole report.

    Attributes:
        diagram: It has every link that the reader can bring into view.
        measure: What the numbers on its links are, if it has any.
        legend: The meaning of each way to draw a link.
        answers: The sections that come before the graph.
    """

    title: str
    subject: str
    found: Sequence[str]
    caveats: Sequence[Caveat]
    diagram: Diagram
    measure: str | None
    legend: Sequence[tuple[str, str]]
    sections: Sequence[Section]
    answers: Sequence[Section] = ()

    def write(self, path: PathLike) -> None:
        """Replace the file, whole or not at all."""
        text = _template().render(page=self, graph=self._graph(), version=version("jaxdag"))
        with replacing(as_path(path)) as file:
            file.write(text)

    def _graph(self) -> dict[str, Any]:
        """What the script draws."""
        diagram = self.diagram

        def link(u: int, v: int) -> dict[str, Any]:
            ways: Any = () if diagram.edges is None else diagram.edges[[u, v], [v, u]]
            return {
                "ends": [u, v],
                "marks": [MARK_NAMES[diagram.marks[v, u]], MARK_NAMES[diagram.marks[u, v]]],
                "link": 1 if diagram.links is None else round(float(diagram.links[u, v]), 3),
                "ways": np.round(ways, 3).tolist(),
                "unfixed": diagram.is_unfixed(u, v),
            }

        links = [link(*pair) for pair in surest_pairs(diagram)]
        return {"names": distinctly_printable(diagram.names), "links": links}


def surest_pairs(diagram: Diagram) -> list[tuple[int, int]]:
    """The links that a report has room for, the likeliest first."""
    links = np.ones(diagram.marks.shape) if diagram.links is None else diagram.links
    pairs = sorted(
        diagram.pairs(), key=lambda uv: (-round(float(links[uv]), 2), -diagram.weight(*uv))
    )
    return pairs[:MOST_ROWS]


def columns_section(
    names: Sequence[str], provenance: Provenance, more: Mapping[str, Sequence[str]]
) -> Section:
    """How each column was read. `more` has further columns of the table."""
    fields: dict[str, Sequence[Any]] = {"variable": names}
    if provenance.kinds:
        fields["read as"] = [_KINDS[kind] for kind in provenance.kinds]
    fields.update(more)
    if any(provenance.missing):
        fields["gaps"] = provenance.missing
    rows = [ListingRow([v], cells) for v, cells in enumerate(zip(*fields.values(), strict=True))]
    paragraphs = ["A column that was read as the wrong kind can change the whole graph."]
    if provenance.left_out:
        paragraphs.append(f"These columns were left out: {', '.join(provenance.left_out)}.")
    return Section("columns", "Columns", paragraphs, Listing(list(fields), rows))


def call_section(provenance: Provenance, settings: dict[str, Any]) -> Section:
    """How to repeat the analysis."""
    same = (
        f"The result is from jaxdag {settings['version']}. The data as they were used have the "
        f"SHA-256 digest {settings['data']}."
    )
    how = (
        "On the same machine and versions, this gives the same result, unless time ran out. A bare "
        "name, such as data, stands for an argument that is not shown."
    )
    paragraphs = [how if provenance.call else "The call was not recorded with this result.", same]
    return Section("call", "Repeating the analysis", paragraphs, verbatim=provenance.call)


def counted_noun(count: int, noun: str) -> str:
    """Such as "1 link" or "2 links"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


@functools.cache
def _template() -> Any:
    import jinja2  # Only a report needs it.

    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return environment.get_template("page.html")

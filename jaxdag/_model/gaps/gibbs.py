"""New values for the gaps, given each copy's DAG and parameters.

The numeric gaps of a row are drawn together, from the Gaussian that the linear equations give them.
With curves they are drawn one at a time. Any discrete children then accept or refuse them.
A discrete gap is drawn given all the rest. Where
one variable all but determines another, that cannot change a pair of gaps, so a third move
proposes linked gaps afresh from their own mechanisms.
"""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdag._data.interventions import regimes_of
from jaxdag._graphs.draws import Places, groups
from jaxdag._model.copies import Copies
from jaxdag._model.gaps.additive import CurvedCopies
from jaxdag._model.gaps.stacked import LINEAR, TABLE, UNUSED, StackedNetworks
from jaxdag._support.triangular import cholesky, log_pivots, solve_lower, solve_upper

RowLogs = Float[np.ndarray, "copies rows"]
CellFlags = Bool[np.ndarray, "copies n rows"]

_LOG_ROOT_TWO_PI = np.log(2 * np.pi) / 2

_BATCH = 2**20

_BLUR = 0.5
"""A sweep that is not exact draws about so many of a row's gaps at random, to bound its weight."""


class GapPattern:
    """Where the gaps of some copies are. Every gap must be a modelled cell.

    Attributes:
        discrete: The rows in which each discrete variable is missing.
        numeric: For each set of modelled variables, blocks of rows with equally many numeric gaps,
            and the terms of those.
    """

    def __init__(self, copies: Copies, gaps: Bool[np.ndarray, "rows n"]) -> None:
        encoding, self.flags = copies.scaling.encoding, np.ascontiguousarray(gaps.T)
        linear = encoding.discrete.sizes == 0
        missing = np.flatnonzero(gaps.any(axis=0) & ~linear).tolist()
        self.discrete = {node: np.flatnonzero(gaps[:, node]) for node in missing}
        gaps, equations = gaps & linear, copies.modelled & linear[:, None]
        counts, some = gaps.sum(axis=1), np.flatnonzero(gaps.any(axis=1))
        self.numeric: list[tuple[Int[np.ndarray, " outputs"], list[tuple[Places, np.ndarray]]]] = []
        for alike in (some[places] for places in groups(regimes_of(equations[:, some]))):
            blocks = []
            for rows in (alike[places] for places in groups(counts[alike])):
                step = max(_BATCH // (len(copies.codes) * counts[rows[0]] ** 2), 1)
                terms = encoding.tied.blocks[np.nonzero(gaps[rows])[1], 0].reshape(len(rows), -1).T
                blocks += [
                    (rows[at : at + step], terms[:, at : at + step])
                    for at in range(0, len(rows), step)
                ]
            self.numeric.append(
                (encoding.blocks[np.flatnonzero(equations[:, alike[0]]), 0], blocks)
            )


class _Arguments(NamedTuple):
    """What `StackedNetworks.log_density` takes of some cells, and where their predictors are."""

    cells: np.ndarray
    levels: np.ndarray
    predictors: np.ndarray
    outputs: Any


class GapSampler:
    """Changes the copies in place. Each move leaves the gaps' distribution as it is.

    Attributes:
        shares: For each discrete variable, the probabilities with which its gaps were last drawn.
    """

    def __init__(
        self,
        networks: StackedNetworks,
        copies: Copies,
        pattern: GapPattern,
        rng: np.random.Generator,
    ) -> None:
        self._networks, self._copies, self._pattern, self._rng = networks, copies, pattern, rng
        self._encoding = copies.scaling.encoding
        self._sizes = self._encoding.discrete.sizes
        self._curved = copies if isinstance(copies, CurvedCopies) else None
        self.shares: dict[int, Float[np.ndarray, "copies levels some"]] = {}

    def sweep(self, exact: bool = True) -> RowLogs:
        """Draw every gap once. Returns the log density of the draws.

        Unless it is `exact`, discrete children have no say in numeric gaps, and a row with several
        gaps sometimes takes a level at random.
        """
        networks, numeric = self._networks, self._pattern.flags.any(axis=1) & (self._sizes == 0)
        logs, nodes = np.zeros(self._copies.codes[:, 0].shape), np.flatnonzero(numeric)
        for block in nodes[:, None] if self._curved else [nodes]:
            counted = (networks.forms > LINEAR) & networks.into[..., block].any(axis=2)
            weighs = exact and counted.any()
            with self._metropolis(counted[..., None]) if weighs else contextlib.nullcontext():
                logs += self._draw_curved(int(block[0])) if self._curved else self._draw_numbers()
        counts = self._pattern.flags.sum(axis=0)
        blur = np.where(exact | (counts < 2), 0, _BLUR / np.maximum(counts, 1))
        for node, rows in self._pattern.discrete.items():
            levels = self._draw_levels(node, rows, blur[rows])[:, None]
            logs[:, rows] += np.log(np.take_along_axis(self.shares[node], levels, 1)[:, 0])
        return logs

    def relink(self) -> None:
        """Propose the gaps at both ends of some edges. A share of them is likelier to pass."""
        if not (self._sizes.any() or self._curved):
            return
        into, gaps = self._networks.into, self._pattern.flags
        share = 0.5 ** self._rng.integers(4, size=(len(into), 1, 1))
        edges = into & (self._rng.random(into.shape, np.float32) < share)
        chosen = gaps & ((edges | edges.mT).astype(np.float32) @ gaps.astype(np.float32) > 0)
        if chosen.any():
            with self._metropolis(~chosen):
                self._simulate(chosen)

    def restart(self) -> None:
        """Draw every gap from its mechanism, with no regard to its children."""
        self._simulate(np.tile(self._pattern.flags, (len(self._networks.into), 1, 1)))

    def log_evidence(self, counted: Bool[np.ndarray, "n rows"]) -> RowLogs:
        """The log of an unbiased estimate of the density of each row's observed cells.

        A sweep is the proposal of importance sampling. The estimate is exact for a row with one
        discrete gap, or with linear gaps alone. The copies are left with the proposal.
        """
        proposal = self.sweep(exact=False)
        constants = self._networks.log_spreads + _LOG_ROOT_TWO_PI * (self._sizes == 0)
        logs = self._log_density(counted[None]) - constants @ counted - proposal
        if self._curved:
            logs += (self._curved.log_jacobians(self._networks) * counted).sum(axis=1)
        return logs

    @functools.cached_property
    def _predictors(self) -> Float[np.ndarray, "copies outputs rows"]:
        predictors = self._networks.slopes @ self._copies.design
        predictors += self._networks.intercepts[..., None]
        return predictors

    @functools.cached_property
    def _cells(self) -> Int[np.ndarray, "copies n rows"]:
        """The place of each cell in the tables. BLAS has no integers, but the floats are exact."""
        networks = self._networks
        exact = np.float32 if len(networks.logs) < 2**24 else np.float64
        places = networks.strides.astype(exact) @ self._copies.codes.astype(exact)
        return places.astype(np.int32) + networks.starts[..., None]

    def _refresh(self) -> None:
        """Forget the predictors and the cells, since the copies have changed."""
        for name in "_predictors", "_cells":
            vars(self).pop(name, None)

    def _arguments(self, form: int, copies: np.ndarray, nodes: np.ndarray, rows: Any) -> _Arguments:
        """Of the cells that the three indices pick."""
        where, nothing = (copies, nodes, rows), np.zeros((1, 1))
        if form == TABLE:
            return _Arguments(self._cells[where], nothing, nothing, None)
        count = max(form // 2 - 1, 1)
        outputs = copies, np.moveaxis(self._encoding.blocks[nodes, :count], -1, 0), rows
        if form == LINEAR:
            return _Arguments(nothing, nothing, self._predictors[outputs], outputs)
        cells, levels = self._cells[where], self._copies.codes[where]
        return _Arguments(cells, levels, self._predictors[outputs], outputs)

    def _by_form(self, flags: Bool[np.ndarray, "copies n"]) -> Iterator[tuple[int, Places, Places]]:
        """Each form, and the copies and children of its flagged families."""
        copies, nodes = np.nonzero(flags & (self._networks.forms != UNUSED))
        forms = self._networks.forms[copies, nodes]
        return ((int(forms[some[0]]), copies[some], nodes[some]) for some in groups(forms))

    def _log_density(self, counted: Bool[np.ndarray, "#copies n #rows"]) -> RowLogs:
        counted = np.broadcast_to(counted & self._copies.modelled, self._copies.codes.shape)
        totals = np.zeros((len(counted), self._copies.rows))
        for form, copies, nodes in self._by_form(np.any(counted, axis=2)):
            terms = self._arguments(form, copies, nodes, slice(None))
            _add_by_copy(
                totals,
                copies,
                self._networks.log_density(form, *terms[:3]) * counted[copies, nodes],
            )
        return totals

    @contextlib.contextmanager
    def _metropolis(self, counted: Bool[np.ndarray, "copies n #rows"]) -> Iterator[None]:
        """Accept each row's change in the block by the ratio of the densities of some cells."""
        copies, before = self._copies, self._log_density(counted)
        codes, design = copies.codes.copy(), copies.design.copy()
        yield
        refused = self._log_density(counted) - before < -self._rng.standard_exponential(
            before.shape
        )
        np.copyto(copies.codes, codes, where=refused[:, None])
        np.copyto(copies.design, design, where=refused[:, None])
        self._refresh()

    def _draw_numbers(self) -> RowLogs:
        """Returns the log density of the draw."""
        design, logs = self._copies.design, np.zeros(self._copies.codes[:, 0].shape)
        if not self._pattern.numeric:
            return logs
        owners, slopes, residuals = self._encoding.owners, self._networks.slopes, self._predictors
        equations = self._copies.modelled[owners] & (self._sizes[owners, None] == 0)
        if not equations.all():
            residuals = residuals * equations
        gradients, cells = (x.reshape(len(design), -1) for x in (slopes.mT @ residuals, design))
        for outputs, blocks in self._pattern.numeric:
            precisions = (slopes[:, outputs].mT @ slopes[:, outputs]).transpose(1, 2, 0).copy()
            for rows, terms in blocks:
                roots = cholesky(precisions[terms[:, None], terms])
                noise = self._rng.standard_normal(roots.shape[1:])
                places = terms * design.shape[2] + rows
                pull = solve_lower(roots, gradients.take(places, axis=1).transpose(1, 2, 0).copy())
                steps = solve_upper(roots, noise - pull).transpose(2, 0, 1)
                cells[:, places] = cells.take(places, axis=1) + steps
                logs[:, rows] = (log_pivots(roots) - noise**2 / 2 - _LOG_ROOT_TWO_PI).sum(axis=0).T
        self._refresh()
        return logs

    def _draw_curved(self, node: int) -> RowLogs:
        """As `_draw_numbers`, for one variable of an additive model."""
        assert self._curved
        rows, logs = (
            np.flatnonzero(self._pattern.flags[node]),
            np.zeros(self._copies.codes[:, 0].shape),
        )
        logs[:, rows] = self._curved.draw(self._networks, node, rows, self._rng)
        self._refresh()
        return logs

    def _draw_levels(
        self, node: int, rows: Places, blur: np.ndarray
    ) -> Int[np.ndarray, "copies some"]:
        """Weigh each level in the variable's own family and in its children's, and draw one."""
        networks, old = self._networks, self._copies.codes[:, node, rows].astype(np.int32)
        every = np.arange(self._sizes[node], dtype=np.int32)[:, None]
        own_terms, design = self._copies.scaling.of_levels[node]
        holds = networks.into[..., node] | (np.arange(len(self._sizes)) == node)
        logs, changes = np.zeros((len(old), len(every), len(rows))), []
        for form, copies, nodes in self._by_form(holds):
            cells, levels, predictors, outputs = self._arguments(
                form, copies[:, None], nodes[:, None], rows
            )
            strides, shifts = networks.strides[copies, nodes, node, None], np.zeros(0)
            cells, own = cells - strides * old[copies], (nodes == node)[:, None, None]
            if outputs:
                shifts = networks.slopes[outputs[0], outputs[1], own_terms] @ design.T
                predictors = predictors - np.take_along_axis(shifts, old[None, copies], axis=2)
            changes.append((form, copies, nodes, cells, strides, outputs, predictors, shifts))
            found = networks.log_density(
                form,
                cells[:, None] + strides[:, None] * every,
                np.where(own, every, levels[:, None]) if form > LINEAR else levels,
                predictors[:, :, None] + shifts[..., None] if outputs else predictors,
            )
            modelled = self._copies.modelled[nodes[:, None], rows]
            _add_by_copy(logs, copies, found if modelled.all() else found * modelled[:, None])
        self.shares[node], new = self._chosen(logs, blur)
        self._copies.set_levels(node, rows, new)
        for form, copies, nodes, cells, strides, outputs, predictors, shifts in changes:
            if form != LINEAR:
                self._cells[copies[:, None], nodes[:, None], rows] = cells + strides * new[copies]
            if outputs:
                self._predictors[outputs] = predictors + np.take_along_axis(
                    shifts, new[None, copies], 2
                )
        return new

    def _chosen(
        self, logs: Float[np.ndarray, "m levels k"], blur: Any = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The probabilities of the levels, and a draw."""
        shares = np.exp(logs - logs.max(axis=1, keepdims=True))
        shares = shares * ((1 - blur) / shares.sum(axis=1, keepdims=True)) + blur / shares.shape[1]
        left, levels = self._rng.random(shares[:, 0].shape), np.zeros(shares[:, 0].shape, np.int32)
        for level in range(shares.shape[1] - 1):
            left -= shares[:, level]
            levels += left >= 0
        return shares, levels

    def _simulate(self, waiting: CellFlags) -> None:
        """Draw some cells from their mechanisms, each after those of its parents."""
        into, waiting = self._networks.into.astype(np.float32), waiting.copy()
        while waiting.any():
            ready = waiting & (into @ waiting.astype(np.float32) == 0)
            waiting &= ~ready
            copies, nodes, rows = np.unravel_index(np.flatnonzero(ready), ready.shape)
            forms = self._networks.forms[copies, nodes]
            for some in groups(forms * (self._sizes.max() + 1) + self._sizes[nodes]):
                self._simulate_alike(int(forms[some[0]]), copies[some], nodes[some], rows[some])
            self._refresh()

    def _simulate_alike(self, form: int, copies: Places, nodes: Places, rows: Places) -> None:
        """Cells of one form and one number of levels, whose parents are settled."""
        table, (cells, _, predictors, _) = self._copies, self._arguments(form, copies, nodes, rows)
        if form == LINEAR:
            noise = self._rng.standard_normal(len(rows)) - predictors[0]
            if self._curved:
                for some in groups(nodes):
                    cells_of_node = nodes[some[0]], copies[some], rows[some]
                    self._curved.move(self._networks, *cells_of_node, noise[some])
            else:
                steps = noise * np.exp(self._networks.log_spreads[copies, nodes])
                table.design[copies, self._encoding.tied.blocks[nodes, 0], rows] += steps
            return
        every = np.arange(self._sizes[nodes[0]])[:, None]
        cells = cells - table.codes[copies, nodes, rows] + every
        logs = self._networks.log_density(form, cells, every, predictors[:, None])
        table.codes[copies, nodes, rows] = levels = self._chosen(logs[None])[1][0]
        for some in groups(nodes) if table.design.size else ():
            terms, design = table.scaling.of_levels[nodes[some[0]]]
            table.design[copies[some, None], terms, rows[some, None]] = design[levels[some]]


def _add_by_copy(totals: np.ndarray, copies: Places, values: np.ndarray) -> None:
    """Add each row of the values to that of its copy."""
    owners = (np.arange(len(totals))[:, None] == copies).astype(values.dtype)
    totals += (owners @ values.reshape(len(copies), -1)).reshape(totals.shape)

"""`jaxdag ancestral`."""

import argparse
import functools

import numpy as np
import pandas as pd

from jaxdag._api.fit_ancestral import fit_ancestral
from jaxdag._cli.common import INTERRUPTED, examples
from jaxdag._cli.learning import Learning
from jaxdag._cli.results import REPORT, SAVED, Destination, add_destination
from jaxdag._inference.ancestral.recipe import METHODS, STARTS
from jaxdag._inference.ancestral.sample import MODELS
from jaxdag._results.export.sheets import as_csv, as_text
from jaxdag._results.report.of_ancestral import MARK_MEANINGS

_FILES = SAVED, "edges.csv", "marks.csv", "summary.txt", "graph.dot", REPORT

_LEGEND = *MARK_MEANINGS, "edges.csv and marks.csv hold the search's best guess at each circle."


def define_ancestral(command: argparse.ArgumentParser) -> None:
    """Add the arguments of `ancestral`."""
    command.epilog = examples(
        "ancestral data.csv", "ancestral data.csv --bootstrap 100 --tier age sex --tier income"
    )
    add_destination(command)
    flags = Learning(command, fit_ancestral)
    flags.add("--model", "the model of the data", choices=MODELS)
    flags.add("--bins", "cut continuous columns into so many", type=int, metavar="K")
    flags.section("the search")
    flags.add("--method", "search_score is the paper's", choices=METHODS)
    flags.add("--start", "where to start; can be repeated", choices=STARTS, action="append")
    flags.add("--bootstrap", "resamples, for confidence", type=int, metavar="B")
    flags.add_seed()
    command.set_defaults(run=functools.partial(_run, flags))


def _run(flags: Learning, options: argparse.Namespace) -> int:
    destination = Destination(options, _FILES, ["graph"])
    graph = fit_ancestral(**flags.arguments(options))
    summary = "\n".join([graph.summary(max_edges=None), "", *_LEGEND])
    names = list(map(as_text, graph.names))
    texts = {
        "edges.csv": as_csv(graph.edges(), ["source", "target"]),
        "marks.csv": pd.DataFrame(np.asarray(graph.marks), names, names).to_csv(),
        "graph.dot": graph._shown.to_dot(),
    }
    destination.write(graph, texts, summary, graph.report)
    return INTERRUPTED if len(graph._resamples) < graph.settings["bootstrap"] else 0

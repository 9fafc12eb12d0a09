"""Bayesian learning of causal graphs, on JAX. Start with `jaxdag.fit`."""

import importlib as _importlib
import importlib.metadata as _metadata
import typing as _typing

from jaxdag import pure
from jaxdag._ancestral.graph import MixedGraph, PrecisionRecall
from jaxdag._ancestral.result import AncestralResult
from jaxdag._classic import ges, markov_blankets, pc
from jaxdag._data.series import Lagged, lagged
from jaxdag._data.table import DataTable, read_covariance, read_table
from jaxdag._effects.parameters import Parameters
from jaxdag._effects.summaries import Effects, Outcomes
from jaxdag._empirical import Hyperparameters, empirical_bayes
from jaxdag._errors import (
    CandidateWarning,
    CheckpointWarning,
    ConvergenceWarning,
    DataWarning,
    InputError,
)
from jaxdag._find_map import find_map
from jaxdag._fit import fit
from jaxdag._fit_ancestral import fit_ancestral
from jaxdag._information import ancestral_score, multivariate_information, nml_complexity
from jaxdag._load import load
from jaxdag._local import local_score, write_jkl
from jaxdag._mcmc.levels import Levels
from jaxdag._mcmc.order import Order
from jaxdag._mcmc.partition import Partition
from jaxdag._mcmc.structure import Structure
from jaxdag._parameters import draw_parameters
from jaxdag._results.diagnostics import Diagnostics
from jaxdag._results.posterior import Posterior
from jaxdag._results.scored import FrequentDAG, ScoredDAG, SearchResult, SearchRound
from jaxdag._results.traces import Traces
from jaxdag._scores.bdeu import BDeu
from jaxdag._scores.bge import BGe
from jaxdag._scores.custom import CustomScore
from jaxdag._scores.dag_wishart import DAGWishart
from jaxdag._scores.jkl import read_jkl
from jaxdag._scores.knowledge_files import read_knowledge
from jaxdag._scores.listed import ScoreTable
from jaxdag._scores.mixed import Mixed
from jaxdag._scores.penalised import BIC, FNML
from jaxdag._scores.priors import EdgePrior
from jaxdag._scores.search_space import SearchSpace
from jaxdag._select import Coverage, coverage, select_candidates
from jaxdag._studies.graphs import cpdag, random_dag, uniform_dag
from jaxdag._studies.metrics import Comparison, compare
from jaxdag._studies.simulate import (
    CategoricalSimulation,
    GaussianSimulation,
    simulate_categorical,
    simulate_gaussian,
)
from jaxdag._study import study

if _typing.TYPE_CHECKING:
    from jaxdag import plot
else:

    def __getattr__(name: str) -> object:
        """matplotlib is slow to import, so `plot` waits until it is used."""
        if name != "plot":
            raise AttributeError(f"module 'jaxdag' has no attribute {name!r}")
        return _importlib.import_module("jaxdag.plot")

    def __dir__() -> list[str]:
        return list({*globals(), "plot"})


__version__ = _metadata.version("jaxdag")

__all__ = [
    "BIC",
    "FNML",
    "AncestralResult",
    "BDeu",
    "BGe",
    "CandidateWarning",
    "CategoricalSimulation",
    "CheckpointWarning",
    "Comparison",
    "ConvergenceWarning",
    "Coverage",
    "CustomScore",
    "DAGWishart",
    "DataTable",
    "DataWarning",
    "Diagnostics",
    "EdgePrior",
    "Effects",
    "FrequentDAG",
    "GaussianSimulation",
    "Hyperparameters",
    "InputError",
    "Lagged",
    "Levels",
    "Mixed",
    "MixedGraph",
    "Order",
    "Outcomes",
    "Parameters",
    "Partition",
    "Posterior",
    "PrecisionRecall",
    "ScoreTable",
    "ScoredDAG",
    "SearchResult",
    "SearchRound",
    "SearchSpace",
    "Structure",
    "Traces",
    "ancestral_score",
    "compare",
    "coverage",
    "cpdag",
    "draw_parameters",
    "empirical_bayes",
    "find_map",
    "fit",
    "fit_ancestral",
    "ges",
    "lagged",
    "load",
    "local_score",
    "markov_blankets",
    "multivariate_information",
    "nml_complexity",
    "pc",
    "plot",
    "pure",
    "random_dag",
    "read_covariance",
    "read_jkl",
    "read_knowledge",
    "read_table",
    "select_candidates",
    "simulate_categorical",
    "simulate_gaussian",
    "study",
    "uniform_dag",
    "write_jkl",
]

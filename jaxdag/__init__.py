"""Bayesian learning of causal graphs, on JAX. Start with `jaxdag.fit`."""

import importlib as _importlib
import importlib.metadata as _metadata
import typing as _typing

from jaxdag import _starting, extend, pure  # noqa: F401
from jaxdag._api.classic import ges, markov_blankets, pc
from jaxdag._api.draw_parameters import draw_parameters
from jaxdag._api.empirical import Hyperparameters, empirical_bayes
from jaxdag._api.find_map import find_map
from jaxdag._api.fit import fit
from jaxdag._api.fit_ancestral import fit_ancestral
from jaxdag._api.information_measures import (
    ancestral_score,
    multivariate_information,
    nml_complexity,
)
from jaxdag._api.load import load
from jaxdag._api.local_scores import local_score, write_jkl
from jaxdag._api.select import Coverage, coverage, select_candidates
from jaxdag._api.simulate import (
    CategoricalSimulation,
    GaussianSimulation,
    simulate_categorical,
    simulate_gaussian,
)
from jaxdag._api.study import study
from jaxdag._data.series import Lagged, lagged
from jaxdag._data.table import DataTable, read_covariance, read_table
from jaxdag._inference.kernels.levels import Levels
from jaxdag._inference.kernels.order import Order
from jaxdag._inference.kernels.partition import Partition
from jaxdag._inference.kernels.structure import Structure
from jaxdag._model.knowledge_files import read_knowledge
from jaxdag._model.priors import EdgePrior
from jaxdag._model.scores.additive import Additive
from jaxdag._model.scores.bdeu import BDeu
from jaxdag._model.scores.bge import BGe
from jaxdag._model.scores.custom import CustomScore
from jaxdag._model.scores.dag_wishart import DAGWishart
from jaxdag._model.scores.glm import GLM
from jaxdag._model.scores.jkl import read_jkl
from jaxdag._model.scores.listed import ScoreTable
from jaxdag._model.scores.mixed_score import Mixed
from jaxdag._model.scores.penalised import BIC, FNML
from jaxdag._model.search_space import SearchSpace
from jaxdag._results.ancestral_result import AncestralResult
from jaxdag._results.checking.model_check import ModelCheck
from jaxdag._results.diagnostics import Diagnostics
from jaxdag._results.effects.parameters import Parameters
from jaxdag._results.effects.summaries import Effects, Outcomes
from jaxdag._results.given_graphs import cpdag, random_dag, total_effects, uniform_dag
from jaxdag._results.metrics import Comparison, compare
from jaxdag._results.mixed_graph import MixedGraph, PrecisionRecall
from jaxdag._results.posterior import Posterior
from jaxdag._results.scored import FrequentDAG, ScoredDAG, SearchResult, SearchRound
from jaxdag._results.traces import Traces
from jaxdag._support.errors import (
    CandidateWarning,
    CheckpointWarning,
    ConvergenceWarning,
    DataWarning,
    InputError,
)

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
    "GLM",
    "Additive",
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
    "ModelCheck",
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
    "extend",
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
    "total_effects",
    "uniform_dag",
    "write_jkl",
]

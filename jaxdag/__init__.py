"""Bayesian learning of causal graphs, on JAX. Start with `jaxdag.fit`."""

import importlib.metadata as _metadata

from jaxdag._errors import CandidateWarning, ConvergenceWarning, DataWarning, InputError
from jaxdag._find_map import find_map
from jaxdag._fit import fit
from jaxdag._local import local_score, write_jkl
from jaxdag._mcmc.levels import Levels
from jaxdag._mcmc.order import Order
from jaxdag._mcmc.partition import Partition
from jaxdag._mcmc.structure import Structure
from jaxdag._results.diagnostics import Diagnostics
from jaxdag._results.posterior import Posterior
from jaxdag._results.scored import ScoredDAG
from jaxdag._scores.bdeu import BDeu
from jaxdag._scores.bge import BGe
from jaxdag._scores.priors import EdgePrior
from jaxdag._scores.search_space import SearchSpace

__version__ = _metadata.version("jaxdag")

__all__ = [
    "BDeu",
    "BGe",
    "CandidateWarning",
    "ConvergenceWarning",
    "DataWarning",
    "Diagnostics",
    "EdgePrior",
    "InputError",
    "Levels",
    "Order",
    "Partition",
    "Posterior",
    "ScoredDAG",
    "SearchSpace",
    "Structure",
    "find_map",
    "fit",
    "local_score",
]

"""Figures. Each function returns a matplotlib `Figure`, and shows names exactly as they are."""

from jaxdag.plot._chains import convergence
from jaxdag.plot._curves import check, dose_response
from jaxdag.plot._effects import effects
from jaxdag.plot._graphs import differences, graph
from jaxdag.plot._heatmap import heatmap

__all__ = ["check", "convergence", "differences", "dose_response", "effects", "graph", "heatmap"]

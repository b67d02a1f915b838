"""Pictures of fits and results. Each function draws on the axes given, or on new ones, and returns them.

Matplotlib is the `plot` extra, and is imported only when something is drawn.
"""

from phjax.plot.fits import fit_diagnostics
from phjax.plot.heat import heat_map
from phjax.plot.results import dividend_curve, loss_distribution, ruin_curves, sample_paths
from phjax.plot.tails import mean_excess, tail_index

__all__ = [
    "dividend_curve",
    "fit_diagnostics",
    "heat_map",
    "loss_distribution",
    "mean_excess",
    "ruin_curves",
    "sample_paths",
    "tail_index",
]

"""Pictures of fits and results. Each function draws on the axes given, or on new ones, and returns them.

Matplotlib is the `plot` extra, and is imported only when something is drawn.
"""

from phjax.plot.counts import claim_counts
from phjax.plot.decisions import allocation, retention_curve, treaty_losses
from phjax.plot.fits import fit_diagnostics
from phjax.plot.heat import heat_map
from phjax.plot.programmes import return_periods, shares, tower
from phjax.plot.results import dividend_curve, loss_distribution, ruin_curves, sample_paths
from phjax.plot.tails import mean_excess, tail_index

__all__ = [
    "allocation",
    "claim_counts",
    "dividend_curve",
    "fit_diagnostics",
    "heat_map",
    "loss_distribution",
    "mean_excess",
    "retention_curve",
    "return_periods",
    "ruin_curves",
    "sample_paths",
    "shares",
    "tail_index",
    "tower",
    "treaty_losses",
]

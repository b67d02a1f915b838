"""Treaties on each claim: the ceded and the net model, the price of a layer, and the best retention."""

from phjax.reinsurance.pricing import premium
from phjax.reinsurance.retention import optimal_retention
from phjax.reinsurance.sides import ceded, retained

__all__ = ["ceded", "optimal_retention", "premium", "retained"]

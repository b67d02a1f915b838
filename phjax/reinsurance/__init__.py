"""Treaties: the ceded and the net model, layers and their quotes, a tower's result, the best retention."""

from phjax.reinsurance.layers import Layer
from phjax.reinsurance.pricing import premium
from phjax.reinsurance.quotes import quote, recoveries
from phjax.reinsurance.retention import optimal_retention
from phjax.reinsurance.sides import ceded, retained
from phjax.reinsurance.simulation import scenarios

__all__ = ["Layer", "ceded", "optimal_retention", "premium", "quote", "recoveries", "retained", "scenarios"]

"""Dividends above a level b: all that would lift the surplus higher, or a bounded rate."""

from phjax.dividends.optimum import optimal_barrier
from phjax.dividends.simulation import simulate
from phjax.dividends.values import moment, net_value, value

__all__ = ["moment", "net_value", "optimal_barrier", "simulate", "value"]

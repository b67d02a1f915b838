"""Dividends under a barrier b: all premium income that would lift the surplus above b is paid out."""

from phjax.dividends.optimum import optimal_barrier
from phjax.dividends.values import moment, net_value, simulate, value

__all__ = ["moment", "net_value", "optimal_barrier", "simulate", "value"]

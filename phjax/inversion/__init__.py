"""Numerical inversion of Laplace transforms."""

from phjax.inversion.functions import euler, talbot

__all__ = ["euler", "talbot"]

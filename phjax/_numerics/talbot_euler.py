"""The fixed rules of Talbot and Euler, in the form that Abate and Whitt (2006) give them.

A rule turns F into f(t) = Re sum(weights * F(nodes / t)) / t. Each comes with a longer Euler
rule on other nodes, which sees what it cuts off; their disagreement estimates the error.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from jax import Array

from phjax._core.arrays import stop_gradient
from phjax._core.namespace import xp

# The real part of Euler's nodes, which balances aliasing against rounding in float64.
_DIGITS = 16
_SHIFT = _DIGITS * math.log(10) / 3
_OTHER_LINE = 1.03  # the check's shift over the rule's, so that it has its own aliasing and rounding
_CHECK_OF_TALBOT = (64, 16)  # the plain and the averaged terms of the Euler rule that checks Talbot's


class InversionRule(NamedTuple):
    nodes: np.ndarray
    weights: np.ndarray
    check_weights: np.ndarray

    def apply(self, values: Array, t: Array) -> tuple[Array, Array]:
        """The inverse and its error, from F at `nodes / t` on the last axis."""
        result, check = (xp.sum(values * w, axis=-1).real / t for w in (self.weights, self.check_weights))
        return result, stop_gradient(abs(result - check))


@functools.cache
def talbot_rule(terms: int) -> InversionRule:
    return _paired(_talbot(terms), _euler(*_CHECK_OF_TALBOT, _SHIFT))


@functools.cache
def euler_rule(terms: int) -> InversionRule:
    shift = min(terms / _DIGITS, 1) * _SHIFT
    return _paired(_euler(terms, terms, shift), _euler(3 * terms, terms, shift * _OTHER_LINE))


def _paired(main: tuple[np.ndarray, np.ndarray], check: tuple[np.ndarray, np.ndarray]) -> InversionRule:
    return InversionRule(
        np.concatenate([main[0], check[0]]),
        np.concatenate([main[1], np.zeros_like(check[1])]),
        np.concatenate([np.zeros_like(main[1]), check[1]]),
    )


def _talbot(terms: int) -> tuple[np.ndarray, np.ndarray]:
    angle = np.arange(1, terms) * np.pi / terms
    cotangent = 1 / np.tan(angle)
    nodes = 2 * terms / 5 * np.concatenate([[1], angle * (cotangent + 1j)])
    slopes = np.concatenate([[0.5], 1 + 1j * (angle * (1 + cotangent**2) - cotangent)])
    return nodes, 2 / 5 * slopes * np.exp(nodes)


def _euler(plain: int, averaged: int, shift: float) -> tuple[np.ndarray, np.ndarray]:
    k = np.arange(plain + averaged + 1)
    binomial = np.array([math.comb(averaged, j) / 2**averaged for j in range(averaged + 1)])
    taper = np.concatenate([[0.5], np.ones(plain - 1), np.cumsum(binomial)[::-1]])
    return shift + 1j * np.pi * k, (math.exp(shift) * (-1.0) ** k * taper).astype(complex)

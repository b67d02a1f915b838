"""For each width of step and each count: the chance of so many claims in it, by the phases at its ends.

They are the coefficients in z of exp((D0 + z D1) width), found by squaring. Arrays have the two phases
first, then the width, and then the count or the value of z.
"""

import math

import numpy as np
from jax import Array

from phjax._core import control, limits
from phjax._core.arrays import stop_gradient
from phjax._core.namespace import xp

# A step is halved this often, plus log2 of its largest count. That bounds the rates that can be fitted.
SPARE_HALVINGS = 8
_MOST_CLAIMS_IN_A_STEP = 10_000
# Up to this cost, polynomials are squared directly, which keeps the digits of an extreme count.
_MOST_PRODUCTS = 160**2
_PERIODS = 2.5  # beyond it an FFT serves, whose length is this many times the largest count
_DAMPING = 20.0  # minus the log of the weight of its aliased terms
_TERMS = 14  # of the series for a matrix of norm 1 / 2
_FASTEST = 0.26  # the largest rate in the halved step, which leaves about that norm
_UNDERFLOW = 1e-290  # the least chance that the polynomials resolve
_NOISE = 1e-12  # the least that the FFT resolves, relative to its largest value
_AT_ONCE = 16  # matrices that one loop multiplies


def padded_counts(most: int, widths: int) -> tuple[int, bool]:
    """The number of counts to compute, padded to limit recompilation, and whether to use an FFT."""
    limits.check_size("The number of claims in one step", most, _MOST_CLAIMS_IN_A_STEP, "Use finer dates.")
    size = 16 * (most // 16 + 1)
    if size**2 * widths <= _MOST_PRODUCTS:
        return size, False
    return 2 ** math.ceil(math.log2(_PERIODS * (most + 1))), True


def times(left: Array, right: Array) -> Array:
    return (left[:, :, None] * right[None]).sum(1)


def step_matrices(D0: Array, D1: Array, widths: Array, size: int, by_fft: bool) -> tuple[Array, Array]:
    """The matrices, with one last axis for width and count; and whether each is clear of rounding."""
    squarings = size.bit_length() + SPARE_HALVINGS
    silent, claiming = (rates[..., None, None] * widths[:, None] * 0.5**squarings for rates in (D0, D1))
    chances, least = (_by_fft if by_fft else _by_polynomials)(silent, claiming, size, squarings)
    has_digits = (chances.max((0, 1)) > least) & (abs(silent).max() <= _FASTEST)
    return xp.maximum(chances, 0).reshape(*D0.shape, -1), has_digits.ravel()


def _by_polynomials(silent: Array, claiming: Array, size: int, squarings: int) -> tuple[Array, Array | float]:
    eye = xp.eye(len(silent))[..., None, None] * (np.arange(size) == 0) + 0 * silent

    def horner(tail: Array, degree: Array) -> tuple[Array, None]:
        shifted = xp.pad(tail[..., :-1], ((0, 0), (0, 0), (0, 0), (1, 0)))
        return eye + (times(silent, tail) + times(claiming, shifted)) / degree, None

    def square(power: Array, _: None) -> tuple[Array, None]:
        # Build the Toeplitz matrix by reshaping: each padded row starts one place later than the last.
        padded = xp.tile(xp.concatenate([power, 0 * power], axis=-1), size)[..., : size * (2 * size - 1)]
        toeplitz = padded.reshape(*power.shape[:3], size, -1)[..., :size]
        return xp.einsum("ijwa,jkwab->ikwb", power, toeplitz), None

    first = control.scan(horner, eye, xp.arange(_TERMS, 0.0, -1))[0]
    return control.scan(square, first, length=squarings)[0], _UNDERFLOW


def _by_fft(silent: Array, claiming: Array, size: int, squarings: int) -> tuple[Array, Array | float]:
    eye, growth = xp.eye(len(silent))[..., None, None], np.exp(_DAMPING * np.arange(size) / size)
    system = silent + claiming * np.exp(-(_DAMPING + 2j * np.pi * np.arange(size // 2 + 1)) / size)

    # Less the identity throughout, so that the squarings lose no digits.
    def horner(tail: Array, degree: Array) -> tuple[Array, None]:
        return times(system, eye + tail) / degree, None

    first = control.scan(horner, 0 * system, xp.arange(_TERMS, 0.0, -1))[0]
    whole = control.scan(lambda part, _: (2 * part + times(part, part), None), first, length=squarings)[0]
    least = _NOISE * stop_gradient(abs(whole)).max((0, 1, 3))[:, None] * growth
    return xp.fft.irfft(whole, size) * growth, least


def ordered_product(factors: Array) -> tuple[Array, Array]:
    """The ordered product of matrices on the last axis, scaled to a largest entry of 1; and the log scale."""
    eye, log_size = xp.eye(len(factors))[..., None], xp.zeros(())

    def multiply(product: Array, factor: Array) -> tuple[Array, Array]:
        product = times(product, factor)
        size = stop_gradient(product.max((0, 1)))
        size = xp.where(size == 0, 1, size)
        return product / size, size

    while (count := factors.shape[-1]) > 1:
        steps = min(_AT_ONCE, count)
        spare = xp.broadcast_to(eye, (*eye.shape[:2], -count % steps))
        lanes = xp.moveaxis(
            xp.concatenate([factors, spare], axis=-1).reshape(*eye.shape[:2], -1, steps), -1, 0
        )
        factors, sizes = control.scan(multiply, xp.broadcast_to(eye, lanes.shape[1:]), lanes)
        log_size = log_size + xp.log(sizes).sum()
    return factors[..., 0], log_size

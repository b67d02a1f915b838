"""Compound Poisson totals by NumPy's FFT."""

import numpy as np
from scipy import special

_DAMPING = 14.0  # e-folds over the lattice, against mass that wraps around


def lognormal_limited_mean(x, mu, sigma):
    with np.errstate(divide="ignore"):
        z = (np.log(x) - mu) / sigma
    return x * special.ndtr(-z) + np.exp(mu + sigma**2 / 2) * special.ndtr(z - sigma)


def poisson_var(limited_means, count, step, size, p):
    """From E min(X, k step) on a last axis, for k from 0 up to the claims' end or the size.

    Their differences are the tails of a rounded claim that has the same mean.
    """
    tails, damped = np.diff(limited_means) / step, np.exp(-_DAMPING / size * np.arange(size))
    gaps = 1 - damped[1] * np.exp(-2j * np.pi / size * np.arange(size // 2 + 1))
    none_lost = np.exp(-count * gaps * np.fft.rfft(tails * damped[: tails.shape[-1]], size))
    sf = np.fft.irfft((1 - none_lost) / gaps) / damped
    past = np.argmax(sf <= 1 - p, axis=-1, keepdims=True)
    above, below = (np.take_along_axis(sf, past - back, -1) for back in (1, 0))
    return step * (past + 1 / 2 - (1 - p - below) / (above - below))[..., 0]

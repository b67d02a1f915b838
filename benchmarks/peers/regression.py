"""A Coxian regression by SciPy's L-BFGS-B, from one start, with the exact gradient from eigenvectors."""

import numpy as np
from scipy import optimize, special

from benchmarks.peers.eigenvectors import likelihood_and_slopes


def coxian_regression(values, covariates, order, tolerance):
    """The highest log-likelihood that the descent reaches from least squares on the logarithms."""
    first = np.eye(order)[0]

    def loss(point):
        log_rates, logits, coefficients = np.split(point, [order, 2 * order - 1])
        rates, onward, log_scales = np.exp(log_rates), special.expit(logits), covariates @ coefficients
        T, residuals = np.diag(rates[:-1] * onward, 1) - np.diag(rates), values * np.exp(-log_scales)
        loglik, by_T, slopes = likelihood_and_slopes((first, T, -T.sum(1)), residuals)
        by_scale = -1 - residuals * slopes
        by_logits = np.diag(by_T * T, 1) * (1 - onward)
        gradient = np.concatenate([(by_T * T).sum(1), by_logits, by_scale @ covariates])
        return (log_scales.sum() - loglik) / len(values), -gradient / len(values)

    intercept, *effects = np.linalg.lstsq(np.c_[np.ones(len(values)), covariates], np.log(values))[0]
    start = np.concatenate([np.linspace(1, -2, order) - intercept, np.zeros(order - 1), effects])
    found = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", tol=tolerance)
    return -found.fun * len(values)

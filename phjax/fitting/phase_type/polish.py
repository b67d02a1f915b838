"""The last steps, on the full data, and descent by an optimiser of the user's choice."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.chunks import map_elements
from phjax._core.compilation import jit
from phjax.fitting.data.observations import Kind, Observations
from phjax.fitting.optimisers import FLAT, minimise
from phjax.fitting.phase_type.candidates import Candidate, padding
from phjax.fitting.phase_type.descent import improve, reads_densities_alone
from phjax.fitting.phase_type.objective import negative_loglik
from phjax.fitting.phase_type.terms import LikelihoodTerms, Page

_MOST_POLISHING_STEPS = 100
_WELL_FLAT = FLAT / 10  # the slope at which polishing stops
_QUITE_FLAT = FLAT / 100  # the slope at which a user's optimiser stops
_CURVATURES = (1e-3, 1e4)  # bounds on the search's inverse Hessian, which is noise along flat directions
_OVERFLOW = 1.0  # added to the best loss at a point without a likelihood, since SciPy would stop at inf


def evaluate(candidate: Candidate, terms: LikelihoodTerms) -> Candidate:
    """The candidate with its loss and gradient over all pages."""
    parts = improve([candidate] * len(terms.pages), terms.pages, 1, 0.0)
    return candidate._replace(
        loss=sum(part.loss for part in parts), gradient=np.sum([part.gradient for part in parts], axis=0)
    )


def is_flat(candidate: Candidate, slope: float = FLAT) -> bool:
    return bool(
        np.isfinite(candidate.loss)
        and candidate.gradient is not None
        and abs(candidate.gradient).max() <= slope
    )


def polish(candidate: Candidate, terms: LikelihoodTerms) -> tuple[Candidate, list[float]]:
    """L-BFGS on the exact terms, preconditioned by the inverse Hessian from the search."""
    best = evaluate(candidate, terms)
    losses = [best.loss]
    if is_flat(best, _WELL_FLAT) or not np.isfinite(best.loss):
        return best, losses
    start, known = best.parameters, best.inverse_hessian
    spectrum, axes = np.linalg.eigh(np.eye(len(start)) if known is None else known)
    basis = axes * np.sqrt(np.clip(spectrum, *_CURVATURES))

    def loss_and_gradient(position: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        trial = evaluate(best._replace(parameters=start + basis @ position), terms)
        if not np.isfinite(trial.loss + trial.gradient.sum()):
            return best.loss + _OVERFLOW, 0 * position
        if trial.loss < best.loss:
            best = trial
            losses.append(best.loss)
        # Flatness is judged in the candidate's own coordinates, and a gradient of zero ends the descent.
        return trial.loss, trial.gradient @ basis * (trial is not best or not is_flat(best, _WELL_FLAT))

    minimise(loss_and_gradient, 0 * start, slope=0.0, steps=_MOST_POLISHING_STEPS)
    return best, losses


def at_observed_rate(candidate: Candidate, rows: Observations, unit: float) -> Candidate:
    """For waits between rounded dates, the same shape with the mean that the claim count implies.

    The rounding errors of neighbouring gaps cancel in their sum, which is thus known far better than
    a likelihood of separate gaps can tell. Other data are left to the likelihood.
    """
    if np.all((rows.kind == Kind.PLAIN) | (rows.kind == Kind.GIVEN)):
        return candidate
    open_ended = np.isinf(rows.upper)
    time = rows.weights @ np.where(open_ended, rows.lower, (rows.lower + rows.upper) / 2)
    events = rows.weights[~open_ended | (rows.kind == Kind.FIRST_GAP)].sum()
    alpha, T = candidate.matrices()
    return (
        candidate.rescaled(time / events / unit / np.linalg.solve(-T.T, alpha).sum())
        if time > 0
        else candidate
    )


def descend_with(
    optimizer: Any, field: list[Candidate], page: Page, steps: int
) -> tuple[Candidate, np.ndarray]:
    """The best point that an optax optimiser visits from any start, and its losses on the way."""
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be an optax optimiser, such as optax.adam(0.05), got {optimizer!r:.80}."
        )
    padded = [padding(candidate) for candidate in field]
    starts, shapes = (np.array([entry[i] for entry in padded]) for i in (0, 2))
    with jax.enable_x64(True):
        found, losses = jax.device_get(
            _descend_with(optimizer, field[0].form, reads_densities_alone(page), steps, starts, shapes, page)
        )
    i = int(np.argmin(losses[:, -1]))
    return field[i]._replace(
        parameters=found[i, padded[i][1]], loss=float(losses[i, -1]), inverse_hessian=None
    ), losses[i]


@functools.partial(jit, static_argnums=(0, 1, 2, 3))
def _descend_with(
    optimizer: Any, form: str, plain: bool, steps: int, starts: Array, shapes: Array, page: Page
) -> tuple[Array, Array]:
    import optax  # only here, since it takes as long to import as all of phjax

    optimizer = optax.with_extra_args_support(optimizer)

    def from_start(start: tuple[Array, Array]) -> tuple[Array, Array]:
        loss_of = _with_gradient(lambda parameters: negative_loglik(form, plain, parameters, start[1], page))

        def step(carry: tuple[Any, ...], _: None) -> tuple[tuple[Any, ...], Array]:
            parameters, state, best, lowest = carry
            loss, gradient = jax.value_and_grad(loss_of)(parameters)
            best, lowest = jnp.where(loss < lowest, parameters, best), jnp.fmin(loss, lowest)

            def update() -> tuple[Array, Any]:
                updates, following = optimizer.update(
                    gradient, state, parameters, value=loss, grad=gradient, value_fn=loss_of
                )
                return optax.apply_updates(parameters, updates), following

            return (
                *control.cond(abs(gradient).max() > _QUITE_FLAT, update, lambda: (parameters, state)),
                best,
                lowest,
            ), lowest

        (_, _, best, _), losses = control.scan(
            step, (start[0], optimizer.init(start[0]), start[0], jnp.array(jnp.inf)), length=steps
        )
        return best, losses

    return map_elements(from_start, (starts, shapes))


def _with_gradient(both: Callable[[Array], tuple[Array, Array]]) -> Callable[[Array], Array]:
    @jax.custom_jvp
    def value(parameters: Array) -> Array:
        return both(parameters)[0]

    @value.defjvp
    def value_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
        loss, gradient = both(primals[0])
        return loss, gradient @ tangents[0]

    return value

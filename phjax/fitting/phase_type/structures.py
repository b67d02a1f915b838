"""Maps from unconstrained parameters to phase-type laws.

Probabilities are normalised squares. A likelihood's optimum usually has some of them at zero,
which is then an ordinary minimum at a finite point, not one that a softmax approaches for ever.
"""

import math
from typing import Any

import numpy as np

from phjax._core import control, limits
from phjax._core.arguments import FINITE, Numeric, Static, checked, one_of, whole_number
from phjax._core.boundary import public
from phjax._core.namespace import xp
from phjax.laws.phase_type import PhaseType

STRUCTURES = ("acyclic", "general", "hyperexponential", "hypererlang", "erlang")


def probabilities(roots: Any) -> Any:
    return roots**2 / (roots**2).sum(-1, keepdims=True)


def acyclic(parameters: Any, lib: Any = xp) -> tuple[Any, Any]:
    """Roots of alpha, the log of the first rate, and roots of the steps up to the other log rates."""
    n = len(parameters) // 2
    rates = lib.exp(parameters[n] + lib.tri(n, n - 1, -1) @ parameters[n + 1 :] ** 2)
    return probabilities(parameters[:n]), rates[:, None] * (lib.eye(n, k=1) - lib.eye(n))


def general(parameters: Any, lib: Any = xp) -> tuple[Any, Any]:
    """Roots of alpha, log rates, and roots of the jump probabilities with the exits on the diagonal."""
    n = math.isqrt(len(parameters) + 1) - 1
    jumps = probabilities(parameters[2 * n :].reshape(n, n))
    return probabilities(parameters[:n]), lib.exp(parameters[n : 2 * n])[:, None] * (
        jumps * (1 - lib.eye(n)) - lib.eye(n)
    )


def exit_rates(structure: str, parameters: Any, T: Any) -> Any:
    """From the parameters, since the rounding in the sums of T would swamp a density near zero."""
    n = len(T)
    leaving = (
        np.eye(n)[-1]
        if structure == "acyclic"
        else xp.diagonal(probabilities(parameters[2 * n :].reshape(n, n)))
    )
    return -xp.diagonal(T) * leaving


def hypererlang(parameters: Any, shapes: Any, lib: Any = xp) -> tuple[Any, Any]:
    """Roots of the branches' probabilities, and the logs of their means."""
    branch, n = np.repeat(np.arange(len(shapes)), shapes), int(np.sum(shapes))
    opens = np.diff(branch, prepend=-1) > 0
    rates = (np.asarray(shapes, parameters.dtype) * lib.exp(-parameters[len(shapes) :]))[branch]
    return probabilities(parameters[: len(shapes)])[branch] * opens, rates[:, None] * (
        lib.eye(n, k=1) * ~opens - lib.eye(n)
    )


def _vector(name: str, value: Numeric) -> Any:
    array = checked(name, value, FINITE)
    if not array.ndim or not array.shape[-1]:
        raise ValueError(f"{name} must be a vector, got shape {array.shape}.")
    return array


def _shapes(name: str, value: Any) -> tuple[int, ...] | None:
    if value is None:
        return None
    shapes = tuple(whole_number(name, shape, 1, limits.ORDER) for shape in np.atleast_1d(value))
    limits.check_order(sum(shapes))
    return shapes


@public(
    x64=False,
    parameters=_vector,
    structure=Static(one_of(*STRUCTURES)),
    shapes=Static(_shapes),
    failure="The roots of a set of probabilities may not all be zero.",
)
def from_parameters(parameters: Numeric, structure: str = "acyclic", shapes: Any = None) -> PhaseType:
    """The law that a vector of free parameters stands for: a smooth map, for objectives of your own.

    With n phases the vector has 2n entries if "acyclic" or "hyperexponential", and n(n + 2) if
    "general". For "hypererlang" and "erlang", pass the branches' `shapes` and two entries for each.
    A fit's `parameters` and `shapes` give back its law. Start a descent from distinct entries, none of them
    zero, such as `jnp.linspace(0.5, 1.5, 2 * n)`: equal branches stay equal, so a vector of ones is a saddle.
    Leading axes make a batch.

    >>> law = ph.from_parameters(jnp.array([1.0, 1.0, 0.0, 0.0]))
    >>> law.alpha.tolist(), law.T.tolist()
    ([0.5, 0.5], [[-1.0, 1.0], [0.0, -1.0]])
    """
    size = parameters.shape[-1]
    if structure == "general":
        fits, needed = math.isqrt(size + 1) ** 2 == size + 1, "n(n + 2) entries for n phases"
    elif structure in ("hypererlang", "erlang"):
        fits, needed = (
            shapes is not None and size == 2 * len(shapes),
            "shapes, and two entries for each of them",
        )
    else:
        fits, needed = size % 2 == 0, "2n entries for n phases"
    if not fits:
        raise ValueError(
            f"The structure {structure!r} needs {needed}, got {size} parameters and shapes = {shapes}."
        )

    def entry_and_matrix(free: Any) -> tuple[Any, Any]:
        if free.ndim > 1:
            return control.vmap(entry_and_matrix)(free)
        if structure in ("acyclic", "general"):
            return (acyclic if structure == "acyclic" else general)(free)
        return hypererlang(free, (1,) * (size // 2) if structure == "hyperexponential" else shapes)

    alpha, T = entry_and_matrix(parameters)
    return PhaseType(alpha, T)

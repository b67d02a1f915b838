"""One compiled probe that holds a function to the rules for transformations."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.mlir import ir
from jax.flatten_util import ravel_pytree

import phjax as ph
from phjax._core.compilation import jit
from tests.helpers import close

STEP = 2e-4
STENCIL = np.array([0, 1, -8, 8, -1]) / (12 * STEP)  # at 0, -2, -1, 1 and 2 steps
# Anything else in a lowered module would be a LAPACK kernel or a trip to the host.
PORTABLE_CALLS = {"cu_threefry2x32_ffi"}


def is_numeric(leaf):
    return isinstance(leaf, float) or (hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating))


def split(arguments):
    """The floats among the arguments as one vector, a direction to move in, and the way back."""
    paths, structure = jax.tree.flatten_with_path(arguments)
    rng, moving, directions = np.random.default_rng(0), {}, {}
    for i, (path, leaf) in enumerate(paths):
        if is_numeric(leaf):
            direction = np.asarray(leaf) * rng.uniform(-1, 1, np.shape(leaf))
            if jax.tree_util.keystr(path).endswith(("alpha", "alpha']", "probs']")) and "continue" not in str(
                path
            ):
                direction -= np.asarray(leaf) * direction.sum()
            moving[i], directions[i] = jnp.asarray(leaf), direction
    point, unravel = ravel_pytree(moving)

    def rebuild(vector):
        moved = unravel(vector)
        return structure.unflatten([moved.get(i, leaf) for i, (_, leaf) in enumerate(paths)])

    return np.asarray(point), np.asarray(ravel_pytree(directions)[0]), rebuild


def flat_result(result):
    leaves = [jnp.ravel(leaf) for leaf in jax.tree.leaves(result) if jnp.issubdtype(leaf.dtype, jnp.inexact)]
    return jnp.concatenate(
        [part for leaf in leaves for part in ((leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else (leaf,))]
    )


def asks_for_full_precision(attributes):
    return "precision_config" in attributes and "HIGHEST" in str(attributes["precision_config"])


def unportable(lowered):
    """The custom calls, and the places of products that an accelerator may round in float32."""
    names = set()

    def visit(operation):
        if operation.name == "stablehlo.custom_call":
            names.add(operation.attributes["call_target_name"].value)
        elif operation.name == "stablehlo.dot_general" and not asks_for_full_precision(operation.attributes):
            names.add(str(operation.location))
        return ir.WalkResult.ADVANCE

    lowered.compiler_ir().operation.walk(visit)
    return names


def check_transformations(
    function,
    arguments,
    *,
    differentiable=True,
    curved=False,
    portable=True,
    rtol=2e-6,
    between_engines=1e-9,
    curvature_rtol=None,
):
    """Under jit and vmap: NumPy's values, derivatives that match differences, NaN in its place, and CUDA.

    With `curved` the gradient is differentiated once more, which takes it past our own reverse passes, and
    is also taken outside `jit`, where it runs on NumPy.
    """
    point, direction, rebuild = split(arguments)

    def value_of(vector):
        return flat_result(function(rebuild(vector)))

    def weighted(vector):
        value = value_of(vector)
        return jnp.sum(value / jnp.arange(1.0, len(value) + 1)), value

    def probe(vector):
        if not differentiable:
            return (value_of(vector),)
        if curved:
            (gradient, value), (curvature, forward) = jax.jvp(
                jax.grad(weighted, has_aux=True), (vector,), (direction,)
            )
            return value, forward, gradient, curvature
        forward, value = jax.jacfwd(lambda step: (value_of(vector + step * direction),) * 2, has_aux=True)(
            0.0
        )
        return value, forward, jax.grad(weighted, has_aux=True)(vector)[0]

    points = np.array([*(point + k * STEP * direction for k in (0, -2, -1, 1, 2)), np.nan * point])
    traced = jax.jit(jax.vmap(probe)).trace(points)
    if portable:
        assert not unportable(traced.lower(lowering_platforms=("cuda",))) - PORTABLE_CALLS
    values, *derivatives = map(np.asarray, traced.lower().compile()(points))
    assert not np.isnan(values[:-1]).any()
    assert np.isnan(values[-1]).any()
    if differentiable:
        with ph.engine("numpy"):
            close(value_of(point), values[0], between_engines, between_engines * abs(values[0]).max() / 100)
        forward, gradient, *curvature = (derivative[0] for derivative in derivatives)
        differences = STENCIL @ values[:-1]
        assert abs(differences).max() > 0
        floor = rtol * 0.1 * abs(values[0]).max()
        close(forward, differences, rtol, floor)
        close(gradient @ direction, forward @ (1 / np.arange(1.0, len(forward) + 1)), rtol * 0.1, floor * 0.1)
        if curved:
            with ph.engine("numpy"):
                plain = jax.grad(weighted, has_aux=True)(point)[0]
            close(plain @ direction, gradient @ direction, rtol, floor)
            close(
                curvature[0] @ direction,
                STENCIL @ derivatives[1][:-1] @ direction,
                curvature_rtol or 10 * rtol,
                floor,
            )
    return values[0]


def along_a_line(function, arguments):
    """The sum of the squared results, as a function of the distance from these arguments."""
    point, direction, rebuild = split(arguments)
    return lambda step: jnp.sum(flat_result(function(rebuild(point + step * direction))) ** 2)


def check_curvature(function, rtol=2e-5):
    """`jax.hessian` of a function of one number, against differences of its gradient."""

    def slope(step):
        return (found := jax.grad(function)(step)), found

    probe = jit(jax.jacfwd(slope, has_aux=True))
    curvatures, slopes = np.array([probe(k * STEP) for k in (0.0, -2.0, -1.0, 1.0, 2.0)]).T
    close(curvatures[0], STENCIL @ slopes, rtol, 1e-9 * abs(slopes[0]))

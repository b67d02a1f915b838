"""One compiled probe that holds a function to the rules for transformations."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.mlir import ir
from jax.flatten_util import ravel_pytree

from phjax._core.compilation import jit
from tests.helpers import close

STEP = 2e-4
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


def check_transformations(function, arguments, *, differentiable=True, portable=True, rtol=2e-6):
    """Under jit and vmap: both derivatives match finite differences, a NaN stays put, CUDA lowers."""
    point, direction, rebuild = split(arguments)

    def value_of(vector):
        return flat_result(function(rebuild(vector)))

    def probe(vector):
        if not differentiable:
            return (value_of(vector),)

        def along(step):
            value = value_of(vector + step * direction)
            return value, value

        def weighted(vector):
            value = value_of(vector)
            return jnp.sum(value / jnp.arange(1.0, len(value) + 1))

        forward, value = jax.jacfwd(along, has_aux=True)(0.0)
        return value, forward, jax.grad(weighted)(vector)

    points = np.array([*(point + k * STEP * direction for k in (0, -2, -1, 1, 2)), np.nan * point])
    traced = jax.jit(jax.vmap(probe)).trace(points)
    if portable:
        assert not unportable(traced.lower(lowering_platforms=("cuda",))) - PORTABLE_CALLS
    values, *derivatives = map(np.asarray, traced.lower().compile()(points))
    assert not np.isnan(values[:-1]).any()
    assert np.isnan(values[-1]).any()
    if differentiable:
        forward, gradient = (derivative[0] for derivative in derivatives)
        differences = np.array([0, 1, -8, 8, -1]) @ values[:-1] / (12 * STEP)
        assert abs(differences).max() > 0
        floor = rtol * 0.1 * abs(values[0]).max()
        close(forward, differences, rtol, floor)
        close(gradient @ direction, forward @ (1 / np.arange(1.0, len(forward) + 1)), rtol * 0.1, floor * 0.1)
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
    close(curvatures[0], np.array([0, 1, -8, 8, -1]) @ slopes / (12 * STEP), rtol, 1e-9 * abs(slopes[0]))

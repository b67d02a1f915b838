"""Results stay where their inputs are: on a device, on a mesh, or inside a `shard_map`."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec, Sharding

from phjax._core.arguments import is_traced
from phjax._core.autodiff.primitives import as_invariant
from phjax._core.control import varying, varying_axes
from phjax._core.labels import check_labels_of_call
from phjax._core.namespace import on_numpy
from phjax._core.settings import own_settings

P = ParamSpec("P")
R = TypeVar("R")


def returned_to_devices(checked: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """Arguments are checked on the host; those that came from a chosen device go back there."""
    home = _home(given)
    if home is None:
        return checked
    return checked | {
        name: jax.device_put(checked[name], value.sharding)
        for name, value in given.items()
        if isinstance(checked[name], np.ndarray)
        and _is_committed(value)
        and value.sharding.device_set == home.device_set
    }


def beside(inputs: Any, result: R) -> R:
    """`result` on the device or the mesh to which the inputs are committed, if they are."""
    home = _home(inputs)
    if home is None or is_traced(result):
        return result
    whole = NamedSharding(home.mesh, PartitionSpec()) if isinstance(home, NamedSharding) else home
    return jax.device_put(result, whole)


def is_unplaced(inputs: Any) -> bool:
    """Whether neither a committed array nor a mesh says where a computation belongs."""
    return jax.sharding.get_abstract_mesh().empty and _home(inputs) is None


def builder(function: Callable[P, R]) -> Callable[P, R]:
    """For a public function that assembles a law or model, on the host unless its inputs are traced."""

    @functools.wraps(function)
    def built(*args: P.args, **kwargs: P.kwargs) -> R:
        if on_numpy():
            return function(*args, **kwargs)
        check_labels_of_call(function, args, kwargs)
        with own_settings():
            return beside((args, kwargs), function(*args, **kwargs))

    return built


def _is_committed(value: Any) -> bool:
    return isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer) and value.committed


def _home(inputs: Any) -> Sharding | None:
    """The sharding of the first committed array.

    It is None in a trace, or if the caller has set another mesh.
    """
    leaves = jax.tree.leaves(list(inputs.values()) if isinstance(inputs, dict) else inputs)
    home = next((leaf.sharding for leaf in leaves if _is_committed(leaf)), None)
    if home is None or is_traced(leaves):
        return None
    mesh = jax.sharding.get_abstract_mesh()
    return (
        home if mesh.empty or (isinstance(home, NamedSharding) and home.mesh.abstract_mesh == mesh) else None
    )


def on_any_mesh(kernel: Callable[[Any], Any], arguments: Any, *, is_closed: bool) -> Any:
    """`kernel(arguments)` in a trace, under whatever mesh the caller has.

    `is_closed` says that the kernel reads no traced value but its arguments.
    """
    return _left_to_the_compiler(functools.partial(_on_each_device, kernel, is_closed), arguments)


def _on_each_device(kernel: Callable[[Any], Any], is_closed: bool, arguments: Any) -> Any:
    axes = frozenset(jax.sharding.get_abstract_mesh().manual_axes)
    if not axes:
        return kernel(arguments)
    # The transpose of this cast is a sum over devices. Inside a loop, which each device runs to its
    # own end, that sum would never finish.
    result = kernel(varying(arguments))
    shared = axes - varying_axes(arguments) if is_closed else frozenset()
    return jax.tree.map(lambda leaf: as_invariant(leaf, shared & varying_axes(leaf)), result)


def _left_to_the_compiler(kernel: Callable[[Any], Any], arguments: Any) -> Any:
    """On explicit axes each reshape would have to name its sharding, so they turn automatic inside."""
    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(arguments)]
    meshes = [jax.sharding.get_abstract_mesh(), *(kind.sharding.mesh for kind in types)]
    mesh = next((mesh for mesh in meshes if not mesh.empty), None)
    if mesh is None or not mesh.explicit_axes:
        return kernel(arguments)
    specs = {kind.shape: kind.sharding.spec for kind in types if any(kind.sharding.spec)}
    with jax.sharding.use_abstract_mesh(mesh):
        result = jax.sharding.auto_axes(kernel, axes=mesh.explicit_axes, out_sharding=PartitionSpec())(
            arguments
        )
        return jax.tree.map(
            lambda leaf: jax.sharding.reshard(leaf, specs.get(leaf.shape, PartitionSpec())), result
        )

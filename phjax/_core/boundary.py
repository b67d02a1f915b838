"""The one place where public functions convert, check, compile and report."""

import functools
import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from phjax._core import limits
from phjax._core.alerts import AccuracyWarning, Cause, explanation, warn
from phjax._core.arguments import Domain, NoShortcut, checked, is_traced, refuse, without_derivatives
from phjax._core.compilation import is_at_top_level, jit
from phjax._core.devices import is_unplaced, on_any_mesh, returned_to_devices
from phjax._core.precision import require_x64
from phjax._core.primitives import nan_unless
from phjax._core.pytree import Immutable
from phjax._core.settings import own_settings
from phjax._core.snapshots import where_nan

_OUT_OF_RANGE = "The numbers involved are beyond the range of floating point."
_AFTER_A_STEP = (
    "A gradient step on alpha and T themselves can leave the phase-type laws. Take the step on a vector of "
    "free parameters instead, and build the law from it with phjax.from_parameters. For another law, step "
    "on the logarithms of its positive parameters."
)

P = ParamSpec("P")
R = TypeVar("R")


@dataclass(frozen=True)
class Static:
    """An argument that is fixed at compile time. `check(name, value)` returns it or raises."""

    check: Callable[[str, Any], Any]


@dataclass(frozen=True)
class Requires:
    """A condition on `argument` that involves other arguments, which `holds` takes by name."""

    argument: str
    expected: str
    holds: Callable[..., Any]

    def test(self, arguments: dict[str, Any]) -> Any:
        return self.holds(*self.inputs(arguments))

    def inputs(self, arguments: dict[str, Any]) -> list[Any]:
        code = self.holds.__code__
        return [arguments[name] for name in code.co_varnames[: code.co_argcount]]


class Known(NamedTuple):
    """What the host has established, so that the compiled code can leave it out."""

    is_checked: bool
    general: tuple[str, ...]  # the single numbers that are not their domain's shortcut


Rule = Domain | Static | Callable[[str, Any], Any]


def public(
    *requirements: Requires,
    x64: bool = True,
    failure: str = "",
    runs_on_host: Callable[[dict[str, Any]], bool] = lambda _: False,
    **rules: Rule,
) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Turn a kernel into a public function, given a rule for each argument.

    Concrete arguments are checked on the host. Traced ones are checked in the compiled code, and
    spoil only their own elements of the result. `failure` says why the kernel may return NaN.

    Where `runs_on_host(arguments)`, a plain call is not compiled here: the kernel gets the checked
    arguments, concrete but for their derivatives, and calls compiled code of its own.
    """
    domains = {name: rule for name, rule in rules.items() if isinstance(rule, Domain)}
    static = [name for name, rule in rules.items() if isinstance(rule, Static)]

    def decorate(kernel: Callable[P, R]) -> Callable[P, R]:
        signature = inspect.signature(kernel)
        title = _title(kernel)

        def guarded(_known: Known, **arguments: Any) -> Any:
            return on_any_mesh(
                lambda placed: _run_guarded(kernel, arguments | placed, domains, requirements, _known),
                {name: value for name, value in arguments.items() if name not in static},
                is_closed=not any(map(callable, arguments.values())),
            )

        guarded.__name__ = kernel.__name__
        compiled = jit(guarded, static_argnames=["_known", *static])
        on_host: Callable[..., R] = kernel

        @functools.wraps(kernel)
        @own_settings()
        def function(*args: P.args, **kwargs: P.kwargs) -> R:
            if x64:
                require_x64(title)
            try:
                bound = signature.bind(*args, **kwargs)
            except TypeError as error:
                raise TypeError(f"{title}: {error}.") from None
            bound.apply_defaults()
            arguments = {name: _admit(name, v, rules.get(name), x64) for name, v in bound.arguments.items()}
            shapes = _grid_shapes(arguments, domains)
            _check_shapes(shapes, arguments.get("shape", ()))
            for requirement in requirements:
                _enforce(requirement, arguments)
            known = _known(title, arguments, domains)
            if runs_on_host(arguments) and (
                is_unplaced(bound.arguments)
                if known.is_checked
                else _is_plain_derivative(arguments, bound.arguments, domains, requirements)
            ):
                result = on_host(**arguments)
            else:
                result = compiled(known, **returned_to_devices(arguments, bound.arguments))
            if not is_traced(result):
                report_nan(title, failure or _OUT_OF_RANGE, result, arguments)
            return result

        function.rules = rules  # type: ignore[attr-defined]
        return function

    return decorate


def _title(kernel: Callable[..., Any]) -> str:
    if "." in kernel.__qualname__:
        return kernel.__qualname__
    package = kernel.__module__.split(".")[1]
    return (
        f"phjax.{kernel.__name__.lstrip('_')}"
        if package == "fitting"
        else f"phjax.{package}.{kernel.__name__}"
    )


def _admit(name: str, value: Any, rule: Rule | None, x64: bool) -> Any:
    if isinstance(rule, Domain):
        if value is None and rule.is_optional:
            return None
        array = checked(name, value, rule)
        return None if array.ndim == 0 and not is_traced(array) and array == rule.shortcut else array
    if rule is not None:
        value = (rule.check if isinstance(rule, Static) else rule)(name, value)
    if isinstance(value, Immutable):
        if value._is_batched():
            raise ValueError(f"This {type(value).__name__} holds a batch. Map over it with jax.vmap.")
        if x64 and any(getattr(leaf, "dtype", None) == np.float32 for leaf in jax.tree.leaves(value)):
            raise ValueError(
                f"{name} holds float32 parameters. Call phjax.enable_x64() first, then build it again."
            )
    return value


def _grid_shapes(arguments: dict[str, Any], domains: dict[str, Domain]) -> dict[str, tuple[int, ...]]:
    """The shapes that broadcast. An argument that is no array takes part by having a `grid_shape`."""
    return {
        name: np.shape(value) if name in domains else getattr(value, "grid_shape", ())
        for name, value in arguments.items()
    }


def _check_shapes(shapes: dict[str, tuple[int, ...]], draws: tuple[int, ...]) -> None:
    try:
        shape = np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} has shape {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(
            f"The arguments do not broadcast: {listed}. For a grid, add an axis, as in x[:, None]."
        ) from None
    limits.check_grid(math.prod(shape) * math.prod(draws))


def _enforce(requirement: Requires, arguments: dict[str, Any]) -> None:
    if not is_traced(requirement.inputs(arguments)):
        ok = requirement.test(arguments)
        if not is_traced(ok):
            refuse(
                requirement.argument, arguments[requirement.argument], np.asarray(ok), requirement.expected
            )


def _known(title: str, arguments: dict[str, Any], domains: dict[str, Domain]) -> Known:
    is_checked = is_at_top_level() and not is_traced(arguments)
    for value in arguments.values() if is_checked else ():
        _require_admitted(title, value)
    singles = [
        name for name in domains if isinstance(arguments[name], np.ndarray) and not arguments[name].ndim
    ]
    return Known(
        is_checked, tuple(name for name in singles if is_checked and domains[name].shortcut is not None)
    )


def _require_admitted(title: str, value: Any) -> None:
    if isinstance(value, Immutable) and not value._is_admitted():
        raise ValueError(f"{title} was given inadmissible parameters: {value!r}\n{_AFTER_A_STEP}")


def _is_plain_derivative(
    arguments: dict[str, Any],
    given: dict[str, Any],
    domains: dict[str, Domain],
    requirements: Sequence[Requires],
) -> bool:
    """Whether the values are at hand and admissible, though a derivative is being taken."""
    frozen = without_derivatives(arguments)
    if not is_traced(arguments) or is_traced(frozen) or not is_unplaced(without_derivatives(given)):
        return False
    frozen |= {name: np.asarray(frozen[name]) for name in domains}
    tests = [domain.holds(frozen[name]) for name, domain in domains.items()]
    with jax.core.eval_context():
        tests += [value._is_admitted() for value in frozen.values() if isinstance(value, Immutable)]
    return all(map(np.all, tests + [requirement.test(frozen) for requirement in requirements]))


def _run_guarded(
    kernel: Callable[..., Any],
    arguments: dict[str, Any],
    domains: dict[str, Domain],
    requirements: Sequence[Requires],
    known: Known,
) -> Any:
    ok = jnp.ones(np.broadcast_shapes(*_grid_shapes(arguments, domains).values()), bool)
    if known.is_checked:
        arguments |= {name: NoShortcut(arguments[name]) for name in known.general}
    else:
        arguments, ok = _with_stand_ins(arguments, domains, requirements, ok)
    leading = len(arguments.get("shape", ()))

    def spoil(result: Array) -> Array:
        if not jnp.issubdtype(result.dtype, jnp.inexact):
            return result
        trailing = result.ndim - leading - ok.ndim
        return nan_unless(ok.reshape(ok.shape + (1,) * trailing), result)

    return jax.tree.map(spoil, kernel(**arguments))


def _with_stand_ins(
    arguments: dict[str, Any], domains: dict[str, Domain], requirements: Sequence[Requires], ok: Array
) -> tuple[dict[str, Any], Array]:
    """The arguments with their bad elements replaced, and where none was bad."""
    for name, value in arguments.items():
        if isinstance(value, Immutable):
            ok &= value._valid()
        elif name in domains and value is not None:
            holds = domains[name].holds(value)
            arguments[name] = jnp.where(holds, value, domains[name].stand_in)
            ok &= holds
    for requirement in requirements:
        ok &= requirement.test(arguments)
    return arguments, ok


def report_nan(title: str, reason: str, result: Any, arguments: dict[str, Any]) -> None:
    """Warn about the NaNs in a concrete result, with `reason` unless an argument explains them."""
    worst = max((np.isnan(np.asarray(leaf)) for leaf in jax.tree.leaves(result)), key=np.count_nonzero)
    if worst.any():
        causes = [cause for name, value in arguments.items() for cause in _why_nan(title, name, value)]
        where = f"{title} is NaN at {np.count_nonzero(worst)} of {worst.size} points."
        warn(f"{where} {explanation(causes, reason)}", AccuracyWarning)


def _why_nan(title: str, name: str, value: Any) -> list[Cause]:
    if isinstance(value, Immutable):
        _require_admitted(title, value)
        return value._why_nan(name)
    if isinstance(value, Partial):
        return where_nan(name, value)
    if isinstance(value, tuple) and any(np.isnan(np.asarray(leaf)).any() for leaf in jax.tree.leaves(value)):
        return [Cause(f"The {type(value).__name__} that it was given is NaN already.")]
    return []

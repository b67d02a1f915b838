"""The one place where public functions convert, check, choose an engine and report."""

import functools
import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from phjax._core import limits
from phjax._core.arguments import (
    Domain,
    Requires,
    Static,
    checked,
    grid_shapes,
    is_traced,
    random_key,
    refuse,
    without_derivatives,
)
from phjax._core.compilation import is_at_top_level, jit
from phjax._core.devices import is_unplaced, on_any_mesh, returned_to_devices
from phjax._core.engines import plain_call
from phjax._core.guards import Known, run_guarded
from phjax._core.interpolation import Interpolation
from phjax._core.labels import check_labels
from phjax._core.namespace import on_numpy
from phjax._core.precision import require_x64
from phjax._core.progress import CompileNotice
from phjax._core.pytree import Immutable
from phjax._core.reports import report_nan, require_admitted
from phjax._core.settings import own_settings

P = ParamSpec("P")
R = TypeVar("R")


Rule = Domain | Static | Callable[[str, Any], Any]

_UNCHECKED = Known(is_checked=False, general=())


def public(
    *requirements: Requires,
    x64: bool = True,
    failure: str = "",
    runs_on_host: Callable[[dict[str, Any]], bool] = lambda _: False,
    interpolation: Interpolation | None = None,
    before_compiling: Callable[[dict[str, Any]], dict[str, Any]] | None = None,
    finishing: Callable[[Any, dict[str, Any]], Any] = lambda result, _: result,
    **rules: Rule,
) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Turn a kernel into a public function, given a rule for each argument.

    Concrete arguments are checked on the host. Traced ones are checked in the compiled code, and
    spoil only their own elements of the result. `failure` says why the kernel may return NaN.

    A plain call goes to the engine that `plain_call` chooses; one with a random key is always compiled.
    Where `runs_on_host(arguments)`, a call for XLA is not compiled here: the kernel gets the checked
    arguments, concrete but for their derivatives, and calls compiled code of its own.
    With an `interpolation`, a plain call on a CPU may take many horizons from a few.
    `before_compiling` turns arguments that only the host can take into ones that `jit` can. Such a kernel
    makes plain calls of its own, and so stays on the host whatever the engine.
    `finishing(result, arguments)` restores what a pytree does not keep, such as the order of a dict.
    """

    def decorate(kernel: Callable[P, R]) -> Callable[P, R]:
        boundary = _Boundary(kernel, rules, requirements, x64)
        takes_numpy = before_compiling is None and random_key not in rules.values()

        @own_settings()
        def from_outside(args: Any, kwargs: Any) -> Any:
            given, arguments = boundary.admit(args, kwargs)
            known = boundary.establish(arguments)
            is_on_host = runs_on_host(arguments) and boundary.is_at_hand(given, arguments, known)

            def on_jax(arguments: dict[str, Any]) -> Any:
                if is_on_host:
                    return boundary.kernel(**arguments)
                ready = before_compiling(arguments) if before_compiling else arguments
                return boundary.compiled(known, **returned_to_devices(ready, given))

            def call(arguments: dict[str, Any]) -> Any:
                if takes_numpy and known.is_checked:
                    return boundary.on_either_engine(known, arguments, given, lambda: on_jax(arguments))
                return on_jax(arguments)

            if interpolation and known.is_checked and interpolation.applies(arguments) and is_unplaced(given):
                result = jax.device_put(interpolation.run(call, arguments, any_shape=is_on_host))
            else:
                result = call(arguments)
            if not is_traced(result):
                report_nan(boundary.title, failure, result, arguments)
            return finishing(result, arguments)

        @functools.wraps(kernel)
        def function(*args: P.args, **kwargs: P.kwargs) -> R:
            if on_numpy():
                return boundary.guarded(_UNCHECKED, boundary.admit(args, kwargs)[1])
            with CompileNotice(boundary.title):
                return from_outside(args, kwargs)

        function.rules = rules  # type: ignore[attr-defined]
        return function

    return decorate


class _Boundary:
    """The steps of a call of one public function."""

    def __init__(
        self, kernel: Callable[..., Any], rules: dict[str, Rule], requirements: Sequence[Requires], x64: bool
    ) -> None:
        self.kernel, self.rules, self.requirements, self.x64 = kernel, rules, requirements, x64
        self.signature, self.title = inspect.signature(kernel), _title(kernel)
        self.domains = {name: rule for name, rule in rules.items() if isinstance(rule, Domain)}
        self.static = [name for name, rule in rules.items() if isinstance(rule, Static)]

        def traced(_known: Known, **arguments: Any) -> Any:
            return on_any_mesh(
                lambda placed: self.guarded(_known, arguments | placed),
                self.without_static(arguments),
                is_closed=not any(map(callable, arguments.values())),
            )

        traced.__name__ = kernel.__name__
        # An argument that the result ignores must still choose its device.
        self.compiled = jit(traced, static_argnames=["_known", *self.static], keep_unused=True)

    def without_static(self, arguments: dict[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in arguments.items() if name not in self.static}

    def guarded(self, known: Known, arguments: dict[str, Any]) -> Any:
        return run_guarded(self.kernel, arguments, self.domains, self.requirements, known)

    def on_either_engine(
        self, known: Known, arguments: dict[str, Any], given: dict[str, Any], compiled: Callable[[], Any]
    ) -> Any:
        return plain_call(
            lambda arrays: self.guarded(known, arguments | arrays),
            compiled,
            self.without_static(arguments),
            kind=(self, *(arguments[name] for name in self.static)),
            given=given,
            cells=lambda: math.prod(np.broadcast_shapes(*grid_shapes(arguments, self.domains).values())),
        )

    def admit(self, args: Any, kwargs: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        """The arguments by name as given, and as converted. Bad concrete ones are refused."""
        if self.x64:
            require_x64(self.title)
        try:
            bound = self.signature.bind(*args, **kwargs)
        except TypeError as error:
            raise TypeError(f"{self.title}: {error}.") from None
        check_labels(bound.arguments)
        bound.apply_defaults()
        arguments = {
            name: _admit(name, v, self.rules.get(name), self.x64) for name, v in bound.arguments.items()
        }
        _check_shapes(grid_shapes(arguments, self.domains), arguments.get("shape", ()))
        for requirement in self.requirements:
            _enforce(requirement, arguments, bound.arguments)
        return bound.arguments, arguments

    def establish(self, arguments: dict[str, Any]) -> Known:
        if not is_at_top_level() or is_traced(arguments):
            return _UNCHECKED
        for value in arguments.values():
            require_admitted(self.title, value)
        with_shortcuts = [name for name, domain in self.domains.items() if domain.shortcut is not None]
        general = [name for name in with_shortcuts if getattr(arguments[name], "ndim", None) == 0]
        return Known(is_checked=True, general=tuple(general))

    def is_at_hand(self, given: dict[str, Any], arguments: dict[str, Any], known: Known) -> bool:
        """Whether the values are concrete, admissible and on no chosen device, even under a derivative."""
        if known.is_checked:
            return is_unplaced(given)
        frozen = without_derivatives(arguments)
        if not is_traced(arguments) or is_traced(frozen) or not is_unplaced(without_derivatives(given)):
            return False
        domains = {name: domain for name, domain in self.domains.items() if hasattr(frozen[name], "ndim")}
        frozen |= {name: np.asarray(frozen[name]) for name in domains}
        tests = [domain.holds(frozen[name]) for name, domain in domains.items()]
        with jax.core.eval_context():
            tests += [value._is_admitted() for value in frozen.values() if isinstance(value, Immutable)]
        return all(map(np.all, tests + [requirement.test(frozen) for requirement in self.requirements]))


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
    if isinstance(rule, Domain) and not isinstance(value, rule.alternative or ()):
        if value is None and rule.is_optional:
            return None
        array = checked(name, value, rule)
        return None if array.ndim == 0 and not is_traced(array) and array == rule.shortcut else array
    if rule is not None and not isinstance(rule, Domain):
        value = (rule.check if isinstance(rule, Static) else rule)(name, value)
    if isinstance(value, Immutable):
        if value._is_batched():
            raise ValueError(f"This {type(value).__name__} holds a batch. Map over it with jax.vmap.")
        if x64 and value._holds_float32():
            raise ValueError(
                f"{name} holds float32 parameters. Call phjax.enable_x64() first, then build it again."
            )
    return value


def _check_shapes(shapes: dict[str, tuple[int, ...]], draws: tuple[int, ...]) -> None:
    try:
        shape = np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} has shape {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(
            f"The arguments do not broadcast: {listed}. For a grid, add an axis, as in x[:, None]."
        ) from None
    limits.check_grid(math.prod(shape) * math.prod(draws))


def _enforce(requirement: Requires, arguments: dict[str, Any], given: dict[str, Any]) -> None:
    if not is_traced(requirement.inputs(arguments)):
        ok = requirement.test(arguments)
        if not is_traced(ok):
            name = requirement.argument
            if isinstance(arguments[name], Immutable) and not np.all(ok):
                raise ValueError(f"{name} must be {requirement.expected}, got {given[name]!r}.")
            refuse(
                name,
                np.asarray(given[name], float) if arguments[name] is None else arguments[name],
                np.asarray(ok),
                requirement.expected,
            )

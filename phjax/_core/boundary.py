"""The one place where public functions convert, check, choose an engine and report."""

import functools
import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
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
from phjax._core.batches import is_wide
from phjax._core.compilation import is_at_top_level, jit
from phjax._core.devices import is_unplaced, on_any_mesh, returned_to_devices
from phjax._core.dispatch import traced_call
from phjax._core.engines import plain_call
from phjax._core.guards import Known, run_guarded
from phjax._core.interpolation import Interpolation
from phjax._core.labels import check_labels
from phjax._core.namespace import on_numpy
from phjax._core.progress import CompileNotice
from phjax._core.pytree import Immutable
from phjax._core.reports import report_nan, require_admitted
from phjax._core.settings import own_settings, require_x64

P = ParamSpec("P")
R = TypeVar("R")
Arguments = dict[str, Any]


ArgumentRule = Domain | Static | Callable[[str, Any], Any]

_UNCHECKED = Known(is_checked=False, general=())


@dataclass(frozen=True)
class _Options:
    """What `public` takes besides the rules for the arguments.

    Attributes:
        x64: Whether the function refuses float32.
        failure: Why the kernel may return NaN, for the warning.
        uses_the_cores: On a CPU, a compiled plain call then runs the kernel on the host with the checked
            arguments. The kernel compiles its own parts, and spreads them over the cores.
        interpolation: How a plain call may take many horizons from a few.
        before_compiling: For a kernel that makes plain calls of its own, and so stays on the host whenever
            the values are concrete. This turns its arguments into ones that `jit` can take.
        finishing: From the result and the arguments, it restores what a pytree loses: the order of a dict.
    """

    x64: bool = True
    failure: str = ""
    uses_the_cores: bool = False
    interpolation: Interpolation | None = None
    before_compiling: Callable[[Arguments], Arguments] | None = None
    finishing: Callable[[Any, Arguments], Any] = lambda result, _: result


def public(*requirements: Requires, **rules: Any) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Turn a kernel into a public function, given a rule for each argument and any of the `_Options`.

    Concrete arguments are checked on the host. Traced ones are checked in the compiled code, where a bad
    element makes only its own result NaN.
    """
    options = _Options(
        **{field.name: rules.pop(field.name) for field in fields(_Options) if field.name in rules}
    )

    def decorate(kernel: Callable[P, R]) -> Callable[P, R]:
        boundary = _Boundary(kernel, rules, requirements, options)

        @functools.wraps(kernel)
        def function(*args: P.args, **kwargs: P.kwargs) -> R:
            if on_numpy():
                return boundary.guarded(_UNCHECKED, boundary.admit(args, kwargs)[1])
            with CompileNotice(boundary.title), own_settings():
                return boundary.call(*boundary.admit(args, kwargs))

        function.rules = rules  # type: ignore[attr-defined]
        return function

    return decorate


@dataclass(frozen=True)
class _Compiled:
    """A public function's compiled form, as a function of the arguments that are not static."""

    boundary: "_Boundary"
    static: tuple[tuple[str, Any], ...]

    def __call__(self, arrays: Arguments) -> Any:
        return self.boundary.compiled(_UNCHECKED, **arrays, **dict(self.static))


class _Boundary:
    """The steps of a call of one public function."""

    def __init__(
        self,
        kernel: Callable[..., Any],
        rules: dict[str, ArgumentRule],
        requirements: Sequence[Requires],
        options: _Options,
    ) -> None:
        self.kernel, self.rules, self.requirements, self.options = kernel, rules, requirements, options
        self.signature, self.title = inspect.signature(kernel), _title(kernel)
        self.domains = {name: rule for name, rule in rules.items() if isinstance(rule, Domain)}
        self.static = [name for name, rule in rules.items() if isinstance(rule, Static)]
        self.draws_at_random = random_key in rules.values()

        def traced(_known: Known, **arguments: Any) -> Any:
            return on_any_mesh(
                lambda placed: self.guarded(_known, arguments | placed),
                self.without_static(arguments),
                is_closed=not any(map(callable, arguments.values())),
            )

        traced.__name__ = kernel.__name__
        # An argument that the result ignores must still choose its device.
        self.compiled = jit(traced, static_argnames=["_known", *self.static], keep_unused=True)

    def call(self, given: Arguments, arguments: Arguments) -> Any:
        """Run a call, from the arguments as the caller gave them and as `admit` converted them."""
        is_plain = is_at_top_level() and not is_traced(arguments)
        result = (self.plain if is_plain else self.traced)(given, arguments)
        if not is_traced(result):
            report_nan(self.title, self.options.failure, result, arguments)
        return self.options.finishing(result, arguments)

    def plain(self, given: Arguments, arguments: Arguments) -> Any:
        for value in arguments.values():
            require_admitted(self.title, value)
        with_shortcuts = [name for name, domain in self.domains.items() if domain.shortcut is not None]
        general = [name for name in with_shortcuts if getattr(arguments[name], "ndim", None) == 0]
        known, options = Known(is_checked=True, general=tuple(general)), self.options
        stays_on_host = (
            options.before_compiling or (options.uses_the_cores and not is_wide())
        ) and is_unplaced(given)

        def on_jax(arguments: Arguments) -> Any:
            return self.kernel(**arguments) if stays_on_host else self.as_one_program(known, given, arguments)

        def solve(arguments: Arguments) -> Any:
            if self.draws_at_random or options.before_compiling:
                return on_jax(arguments)
            return self.on_either_engine(known, given, arguments, on_jax)

        if options.interpolation and options.interpolation.applies(arguments) and is_unplaced(given):
            return jax.device_put(options.interpolation.run(solve, arguments, any_shape=bool(stays_on_host)))
        return solve(arguments)

    def traced(self, given: Arguments, arguments: Arguments) -> Any:
        if self.options.before_compiling and self.has_admissible_values(given, arguments):
            return self.kernel(**arguments)
        if self.draws_at_random or self.options.before_compiling or not is_traced(arguments):
            return self.as_one_program(_UNCHECKED, given, arguments)
        compiled = _Compiled(self, tuple((name, arguments[name]) for name in self.static))

        def of_values(values: Arguments) -> Any:
            return self.on_either_engine(_UNCHECKED, values, arguments | values, lambda _: compiled(values))

        return traced_call(of_values, compiled, self.without_static(returned_to_devices(arguments, given)))

    def as_one_program(self, known: Known, given: Arguments, arguments: Arguments) -> Any:
        prepare = self.options.before_compiling
        return self.compiled(
            known, **returned_to_devices(prepare(arguments) if prepare else arguments, given)
        )

    def on_either_engine(
        self, known: Known, given: Arguments, arguments: Arguments, on_jax: Callable[[Arguments], Any]
    ) -> Any:
        return plain_call(
            lambda arrays: self.guarded(known, arguments | arrays),
            lambda: on_jax(arguments),
            self.without_static(arguments),
            kind=(self, known.is_checked, *(arguments[name] for name in self.static)),
            given=given,
            cells=lambda: math.prod(np.broadcast_shapes(*grid_shapes(arguments, self.domains).values())),
        )

    def guarded(self, known: Known, arguments: Arguments) -> Any:
        return run_guarded(self.kernel, arguments, self.domains, self.requirements, known)

    def without_static(self, arguments: Arguments) -> Arguments:
        return {name: value for name, value in arguments.items() if name not in self.static}

    def admit(self, args: Any, kwargs: Any) -> tuple[Arguments, Arguments]:
        """The arguments by name as given, and as converted. Bad concrete ones are refused."""
        if self.options.x64:
            require_x64(self.title)
        try:
            bound = self.signature.bind(*args, **kwargs)
        except TypeError as error:
            raise TypeError(f"{self.title}: {error}.") from None
        check_labels(bound.arguments)
        bound.apply_defaults()
        arguments = {
            name: _admit(name, v, self.rules.get(name), self.options.x64)
            for name, v in bound.arguments.items()
        }
        _check_shapes(grid_shapes(arguments, self.domains), arguments.get("shape", ()))
        for requirement in self.requirements:
            _enforce(requirement, arguments, bound.arguments)
        return bound.arguments, arguments

    def has_admissible_values(self, given: Arguments, arguments: Arguments) -> bool:
        """Whether the values behind the derivatives are concrete, admissible and on no chosen device."""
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


def _admit(name: str, value: Any, rule: ArgumentRule | None, x64: bool) -> Any:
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


def _enforce(requirement: Requires, arguments: Arguments, given: Arguments) -> None:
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

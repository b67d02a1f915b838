"""The one place where public functions convert, check, choose an engine and report."""

import functools
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from phjax._core import limits
from phjax._core.arguments import (
    POSITIVE,
    Domain,
    Requires,
    Static,
    checked,
    common_shape,
    grid_shapes,
    is_traced,
    random_key,
    refuse,
    refused_elements,
    without_derivatives,
)
from phjax._core.batch_calls import VOLUME, BatchCall, batches_among, over_cores, rows_of
from phjax._core.chunks import is_wide
from phjax._core.compilation import is_at_top_level, jit
from phjax._core.devices import is_unplaced, on_any_mesh, returned_to_devices
from phjax._core.dispatch import traced_call
from phjax._core.draw_blocks import has_blocks, in_blocks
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
        finishing: From the result and the given arguments, it restores what a pytree loses: a dict's order.
        row_by_row: Whether the host calls it for each element of a concrete batch, whatever the laws.
        shares_volumes: Whether the kernel takes a `model` that stands for many Poisson rates.
        instead: By name, the way out for a caller who passes an argument that only its neighbours have.
    """

    x64: bool = True
    failure: str = ""
    uses_the_cores: bool = False
    interpolation: Interpolation | None = None
    before_compiling: Callable[[Arguments], Arguments] | None = None
    finishing: Callable[[Any, Arguments], Any] = lambda result, _: result
    row_by_row: bool = False
    shares_volumes: bool = False
    instead: Mapping[str, str] | None = None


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
    known: Known
    static: tuple[tuple[str, Any], ...]

    def __call__(self, arrays: Arguments) -> Any:
        return self.boundary.compiled(self.known, **arrays, **dict(self.static))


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
        if options.shares_volumes:
            self.kernel, self.domains[VOLUME] = _taking_volumes(kernel), POSITIVE.optional()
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
        if batches_among(arguments):
            result = BatchCall(self, given, arguments).result()
        else:
            result = self.solved(given, arguments)
            if not is_traced(result):
                report_nan(self.title, self.options.failure, result, arguments)
        return self.options.finishing(result, given)

    def solved(self, given: Arguments, arguments: Arguments, *, is_screened: bool = False) -> Any:
        is_plain = is_at_top_level() and not is_traced(arguments)
        return (self.plain if is_plain else self.traced)(given, arguments, is_screened)

    def plain(self, given: Arguments, arguments: Arguments, is_screened: bool) -> Any:
        batches = batches_among(arguments)
        for name in arguments.keys() - batches:
            require_admitted(self.title, arguments[name])
        with_shortcuts = [name for name, domain in self.domains.items() if domain.shortcut is not None]
        general = [name for name in with_shortcuts if getattr(arguments[name], "ndim", None) == 0]
        known, options = Known(True, tuple(general), is_screened), self.options
        stays_on_host = (
            options.before_compiling or (options.uses_the_cores and not is_wide())
        ) and is_unplaced(given)

        def on_jax(arguments: Arguments) -> Any:
            program = functools.partial(self.as_one_program, known, given)
            if has_blocks(arguments) and not batches and _can_use_the_cores(given):
                return in_blocks(program, arguments)
            if not batches:
                return self.kernel(**arguments) if stays_on_host else program(arguments)
            if self.draws_at_random or not _can_use_the_cores(given):
                return program(arguments)
            return over_cores(program, rows_of(arguments, self.domains), is_costly=options.uses_the_cores)

        def solve(arguments: Arguments) -> Any:
            if self.draws_at_random or options.before_compiling:
                return on_jax(arguments)
            return self.on_either_engine(known, given, arguments, on_jax)

        interpolation = None if batches else options.interpolation
        if interpolation and interpolation.applies(arguments) and is_unplaced(given):
            return jax.device_put(interpolation.run(solve, arguments, any_shape=bool(stays_on_host)))
        return solve(arguments)

    def traced(self, given: Arguments, arguments: Arguments, is_screened: bool) -> Any:
        known = _UNCHECKED._replace(is_screened=is_screened)
        if self.options.before_compiling and self.has_admissible_values(given, arguments):
            return self.kernel(**arguments)
        if self.draws_at_random or self.options.before_compiling or not is_traced(arguments):
            return self.as_one_program(known, given, arguments)
        compiled = _Compiled(self, known, tuple((name, arguments[name]) for name in self.static))

        def of_values(values: Arguments) -> Any:
            return self.on_either_engine(known, values, arguments | values, lambda _: compiled(values))

        return traced_call(of_values, compiled, self.without_static(returned_to_devices(arguments, given)))

    def as_one_program(self, known: Known, given: Arguments, arguments: Arguments) -> Any:
        if prepare := self.options.before_compiling:
            batches = {name: arguments[name] for name in batches_among(arguments)}
            examples = {name: batch[(0,) * len(batch.batch_shape)] for name, batch in batches.items()}
            arguments = prepare(arguments | examples) | batches
        return self.compiled(known, **returned_to_devices(arguments, given))

    def on_either_engine(
        self, known: Known, given: Arguments, arguments: Arguments, on_jax: Callable[[Arguments], Any]
    ) -> Any:
        return plain_call(
            lambda arrays: self.guarded(known, arguments | arrays),
            lambda: on_jax(arguments),
            self.without_static(arguments),
            kind=(self, known.is_checked, known.is_screened, *(arguments[name] for name in self.static)),
            given=given,
            cells=lambda: math.prod(np.broadcast_shapes(*grid_shapes(arguments, self.domains).values())),
        )

    def guarded(self, known: Known, arguments: Arguments) -> Any:
        if not (batches := batches_among(arguments)):
            if has_blocks(arguments):
                return in_blocks(functools.partial(self.guarded, known), arguments)
            return run_guarded(self.kernel, arguments, self.domains, self.requirements, known)

        def of_row(row: Arguments) -> Any:
            row = self.with_rules(row, batches)
            return self.guarded(
                known, row | {name: row[name]._as_screened() for name in batches if known.is_screened}
            )

        return rows_of(arguments, self.domains).map(of_row, len(arguments.get("shape", ())))

    def rule_of(self, name: str) -> Callable[[str, Any], Any]:
        """The rule for a law, a model or a curve. For a batch it is applied to each element."""
        rule = self.rules.get(name)
        return rule if callable(rule) else _as_it_is

    def with_rules(self, row: Arguments, batches: list[str]) -> Arguments:
        return row | {name: self.rule_of(name)(name, row[name]) for name in batches}

    def with_shortcuts(self, row: Arguments) -> Arguments:
        return row | {name: domain.unless_shortcut(row[name]) for name, domain in self.domains.items()}

    def without_static(self, arguments: Arguments) -> Arguments:
        return {name: value for name, value in arguments.items() if name not in self.static}

    def admit(self, args: Any, kwargs: Any) -> tuple[Arguments, Arguments]:
        """The arguments by name as given, and as converted. Bad concrete ones are refused."""
        if self.options.x64:
            require_x64(self.title)
        try:
            bound = self.signature.bind(*args, **kwargs)
        except TypeError as error:
            instead, unknown = self.options.instead or {}, kwargs.keys() - self.signature.parameters.keys()
            hints = [instead[name] for name in sorted(unknown) if name in instead]
            raise TypeError(" ".join([f"{self.title}: {error}.", *hints])) from None
        check_labels(bound.arguments)
        bound.apply_defaults()
        arguments = {
            name: _admit(name, v, self.rules.get(name), self.options.x64)
            for name, v in bound.arguments.items()
        }
        arguments |= {VOLUME: None} if self.options.shares_volumes else {}
        shape = common_shape(grid_shapes(arguments, self.domains), "The arguments")
        limits.check_grid(math.prod(shape) * math.prod(arguments.get("shape", ())))
        for requirement in self.requirements:
            _enforce(requirement, arguments, bound.arguments)
        return bound.arguments, arguments

    def has_admissible_values(self, given: Arguments, arguments: Arguments) -> bool:
        """Whether the values behind the derivatives are concrete, admissible and on no chosen device."""
        if batches_among(arguments):
            return False
        frozen = without_derivatives(arguments)
        if not is_traced(arguments) or is_traced(frozen) or not is_unplaced(without_derivatives(given)):
            return False
        domains = {name: domain for name, domain in self.domains.items() if hasattr(frozen[name], "ndim")}
        frozen |= {name: np.asarray(frozen[name]) for name in domains}
        tests = [domain.holds(frozen[name]) for name, domain in domains.items()]
        with jax.core.eval_context():
            tests += [value._is_admitted() for value in frozen.values() if isinstance(value, Immutable)]
        return all(map(np.all, tests + [requirement.test(frozen) for requirement in self.requirements]))


def _can_use_the_cores(given: Arguments) -> bool:
    return bool(jax.enable_x64.value) and not is_wide() and is_unplaced(given)


def _title(kernel: Callable[..., Any]) -> str:
    if "." in kernel.__qualname__:
        return kernel.__qualname__
    package = kernel.__module__.split(".")[1]
    name = kernel.__name__.lstrip("_")
    return f"phjax.{name}" if package in ("fitting", "summaries") else f"phjax.{package}.{name}"


def _admit(name: str, value: Any, rule: ArgumentRule | None, x64: bool) -> Any:
    if isinstance(rule, Domain) and not isinstance(value, rule.alternative or ()):
        if value is None and rule.is_optional:
            return None
        return rule.unless_shortcut(checked(name, value, rule))
    if isinstance(rule, Static):
        value = rule.check(name, value)
    elif callable(rule) and not (isinstance(value, Immutable) and value.batch_shape):
        value = rule(name, value)
    if x64 and isinstance(value, Immutable) and value._holds_float32():
        raise ValueError(
            f"{name} holds float32 parameters. Call phjax.enable_x64() first, then build it again."
        )
    return value


def _as_it_is(_: str, value: Any) -> Any:
    return value


def _taking_volumes(kernel: Callable[..., Any]) -> Callable[..., Any]:
    def with_the_volumes_in_the_model(model: Any, volume: Any, **arguments: Any) -> Any:
        return kernel(model=model._at_volumes(volume), **arguments)

    return with_the_volumes_in_the_model


def _enforce(requirement: Requires, arguments: Arguments, given: Arguments) -> None:
    if not is_traced(requirement.inputs(arguments)):
        ok = requirement.test(arguments)
        if not is_traced(ok):
            name = requirement.argument
            if isinstance(value := arguments[name], Immutable):
                for _, at in refused_elements(np.logical_not(ok)):
                    where = at if value.batch_shape else ""
                    raise ValueError(f"{where}{name} must be {requirement.expected}, got {given[name]!r}.")
                return
            refuse(
                name,
                np.asarray(given[name], float) if arguments[name] is None else arguments[name],
                np.asarray(ok),
                requirement.expected,
            )

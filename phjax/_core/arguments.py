"""What an argument may be, and its conversion from whatever the user holds to an array."""

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from phjax._core import limits
from phjax._core.alerts import FitWarning, warn
from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.primitives import first_order_at_zero
from phjax._core.namespace import on_numpy, xp
from phjax._core.settings import complex_dtype, real_dtype

# Numbers, nested lists, NumPy or JAX arrays, pandas or polars columns.
Numeric = Any


@dataclass(frozen=True)
class Domain:
    """The values that a numeric argument may take.

    `holds` uses operators alone, so that it serves NumPy on the host and JAX in a trace.
    `stand_in` replaces a bad traced element, so that it cannot stall or spoil its neighbours.
    """

    expected: str
    holds: Callable[[Any], Any]
    stand_in: float = 1.0
    allows_complex: bool = False
    shortcut: float | None = None
    is_optional: bool = False
    alternative: type | None = None  # a pytree that may stand in place of the numbers
    percent_from: float = np.inf  # a ratio this large is valid, but more likely a percentage
    first_order_at: tuple[float, ...] = ()  # edges at which only the first derivative is known

    def or_instance_of(self, kind: type) -> "Domain":
        return replace(self, alternative=kind)

    def likely_percent_from(self, value: float) -> "Domain":
        return replace(self, percent_from=value)

    def to_first_order_at(self, *edges: float) -> "Domain":
        return replace(self, first_order_at=edges)

    def second_order_nan(self, x: Array) -> Array:
        """A zero to add to a result. It makes the second derivative NaN at the edges in `first_order_at`."""
        return sum((first_order_at_zero(x - edge) for edge in self.first_order_at), xp.zeros(()))

    def optional(self) -> "Domain":
        return replace(self, is_optional=True)

    def with_shortcut(self, value: float) -> "Domain":
        """Mark a value with a cheaper formula, such as a force of zero. The kernel gets None for it.

        In a plain call any other single number arrives as a `NoShortcut`, so only one case is compiled.
        """
        return replace(self, shortcut=value)

    def unless_shortcut(self, value: Any) -> Any:
        """None for a single concrete number that is the shortcut."""
        is_number = getattr(value, "ndim", None) == 0 and not is_traced(value)
        return None if is_number and value == self.shortcut else value

    def or_complex(self) -> "Domain":
        return replace(self, allows_complex=True)


class NoShortcut(NamedTuple):
    value: Array


REAL = Domain("a number, not NaN", lambda x: x == x)
FINITE = Domain("finite", lambda x: abs(x) < np.inf)
POSITIVE = Domain("positive and finite", lambda x: (x > 0) & (x < np.inf))
NON_NEGATIVE = Domain("zero or positive, and finite", lambda x: (x >= 0) & (x < np.inf))
UP_TO_INFINITY = Domain("zero, positive or inf", lambda x: x >= 0)
COMPLEX = FINITE.or_complex()
RIGHT_HALF_PLANE = Domain(
    "finite, with a real part of zero or more", lambda x: (x.real >= 0) & (abs(x) < np.inf)
).or_complex()
PROBABILITY = Domain("a probability in [0, 1] (write 99.5% as 0.995)", lambda p: (p >= 0) & (p <= 1), 0.5)
OPEN_PROBABILITY = Domain(
    "a probability strictly between 0 and 1 (write 0.5% as 0.005)", lambda p: (p > 0) & (p < 1), 0.5
)


def is_traced(*trees: Any) -> bool:
    """Whether any value is a JAX tracer, or an array inside a kernel on NumPy.

    So a kernel takes the same steps on both engines, and a bad value in it becomes NaN and no error.
    """
    if on_numpy():
        return any(isinstance(leaf, np.ndarray | np.generic) for leaf in jax.tree.leaves(trees))
    if len(trees) == 1 and isinstance(trees[0], float | np.ndarray):
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def without_derivatives(tree: Any) -> Any:
    """Under `grad` or `jacfwd` alone this is concrete; under `jit` or `vmap` it stays traced."""
    return jax.tree.map(lambda x: stop_gradient(x) if isinstance(x, jax.core.Tracer) else x, tree)


def as_array(name: str, value: Numeric, *, allows_complex: bool = False) -> Any:
    """A NumPy array if `value` is concrete, else a tracer, in the working precision."""
    if hasattr(value, "_only_for"):
        raise TypeError(f"{name} must be numeric here, got a {type(value).__name__}. {value._only_for}")
    if is_traced(value):
        array: Any = xp.asarray(value)
    else:
        try:
            array = np.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name} must be a rectangular array, got {value!r:.80}.") from error
        if array.dtype == object and all(isinstance(v, Real | Decimal) for v in array.flat):
            array = array.astype(float)
        if np.ma.is_masked(value):
            array = np.where(np.ma.getmaskarray(value), np.nan, array)
    if array.dtype.kind not in "iufc" and not xp.issubdtype(array.dtype, xp.floating):
        raise TypeError(f"{name} must be numeric, got {value!r:.80}. Convert it to numbers first.")
    if array.dtype.kind == "c" and not allows_complex:
        raise TypeError(f"{name} must be real, got {value!r:.80}.")
    limits.check_grid(array.size)
    dtype = complex_dtype() if array.dtype.kind == "c" else real_dtype()
    return array.astype(dtype) if is_traced(array) else array.astype(dtype, copy=False)


def refuse(name: str, values: np.ndarray, ok: np.ndarray, expected: str) -> None:
    """Raise for the first element of `values` at which `ok` fails, if there is one."""
    if not np.asarray(ok).all():
        index = tuple(int(i) for i in np.argwhere(~np.asarray(ok))[0])
        label = f"{name}{list(index)}" if index else name
        found = np.broadcast_to(values, np.shape(ok))[index]
        raise ValueError(f"{name} must be {expected}, got {label} = {found}.")


def checked(name: str, value: Numeric, domain: Domain) -> Any:
    """`as_array`, refusing concrete values outside the domain."""
    array = as_array(name, value, allows_complex=domain.allows_complex)
    if not is_traced(array):
        refuse(name, array, domain.holds(array), domain.expected)
        if domain.percent_from < np.inf and (largest := array.max(initial=0)) >= domain.percent_from:
            warn(
                f"{name} = {largest:g} is read as {largest:,.0%}. If {largest:g}% is meant, "
                f"write {largest / 100:g}.",
                FitWarning,
            )
    return array


def refused_elements(is_bad: Any, own_axes: int = 0) -> Iterator[tuple[tuple[int, ...], str]]:
    """The index of the first bad entry, if there is one, and words that name its element of a batch."""
    if np.any(is_bad):
        index = tuple(int(i) for i in np.argwhere(np.asarray(is_bad))[0])
        yield index, naming(index[: len(index) - own_axes])


def naming(element: tuple[int, ...]) -> str:
    """The opening of an error about this element of a batch."""
    return f"At index {list(element)} of the batch: " if element else ""


def parameter(name: str, value: Numeric, domain: Domain, ndim: int = 0) -> Array:
    """A parameter of a law: an error when concrete and bad, NaN when traced and bad.

    It has `ndim` axes of its own, and any before those make a batch.
    """
    array = checked(name, value, domain)
    if array.ndim < ndim:
        raise ValueError(f"{name} must be {('a vector', 'a matrix')[ndim - 1]}, got shape {array.shape}.")
    if domain.first_order_at and is_traced(array):
        array = array + domain.second_order_nan(array)
    # NaN is added, and not selected by `where`, so that the gradient in a bad parameter is NaN too.
    return array + xp.where(domain.holds(array), 0, xp.nan) if is_traced(array) else array


def whole_number(name: str, value: Any, least: int, most: int) -> int:
    """A static integer, such as an order."""
    if is_traced(value):
        raise TypeError(f"{name} sets array sizes and cannot be traced. Pass a Python integer.")
    try:
        if isinstance(value, bool):
            raise TypeError
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, got {value!r:.80}.") from None
    if number < least:
        raise ValueError(f"{name} must be at least {least}, got {name} = {number}.")
    limits.check_size(name, number, most, "Ask for less.")
    return number


def moment_order(name: str, value: Any) -> int:
    return whole_number(name, value, 0, limits.MOMENT)


def sample_shape(name: str, value: Any) -> tuple[int, ...]:
    sizes = value if isinstance(value, tuple | list) else (value,)
    shape = tuple(whole_number(name, size, 0, limits.GRID) for size in sizes)
    limits.check_grid(int(np.prod(shape, dtype=object)))
    return shape


def one_of(*options: str) -> Callable[[str, Any], str]:
    def check(name: str, value: Any) -> str:
        if not isinstance(value, str) or value not in options:
            raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}.")
        return value

    return check


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r:.80}.")
    return bool(value)


def random_key(name: str, value: Any) -> Array:
    if hasattr(value, "dtype"):
        if xp.issubdtype(value.dtype, jax.dtypes.prng_key) and value.shape == ():
            return value
        if value.dtype == np.uint32 and value.ndim == 1:
            return jax.random.wrap_key_data(value)
    raise TypeError(f"{name} must be one JAX random key, got {value!r:.80}. Use jax.random.key(0).")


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


def grid_shapes(arguments: dict[str, Any], domains: dict[str, Domain]) -> dict[str, tuple[int, ...]]:
    """The shapes that broadcast. What is no array takes part by its `batch_shape` or its `grid_shape`."""

    def shape_of(name: str, value: Any) -> tuple[int, ...]:
        if hasattr(type(value), "_parameters"):
            return value.batch_shape
        return getattr(value, "shape" if name in domains or name == "key" else "grid_shape", ())

    return {name: shape_of(name, value) for name, value in arguments.items()}


def common_shape(shapes: dict[str, tuple[int, ...]], what: str) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} has shape {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(
            f"{what} do not broadcast: {listed}. For a grid, add an axis, as in x[:, None]."
        ) from None

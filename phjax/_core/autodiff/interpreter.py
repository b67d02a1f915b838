"""Runs a program that JAX has traced on NumPy, so that the derivative of a plain call compiles nothing.

JAX derives the program as it would for XLA, so no derivative is written twice. Loops and branches become
Python's, and a branch that is not taken costs nothing. Any operation that has no rule here goes to JAX,
which compiles it alone. `jax.disable_jit` would do that for every operation, and take longer than XLA.
"""

import functools
import itertools
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from phjax._core.autodiff.numpy_rules import RULES
from phjax._core.compilation import without_constants
from phjax._core.namespace import using
from phjax._core.work import meter, rounds


class _Instruction(NamedTuple):
    apply: Callable[..., Any]
    inputs: list[int]  # places in the list of values
    outputs: list[tuple[int, Any]]  # with their dtypes
    has_many_outputs: bool
    last_uses: list[int]  # the values that can be freed after it


class _Schedule(NamedTuple):
    """The equations of a jaxpr that its results need, with each variable as a place in a list."""

    literals: list[Any]  # None in the place of a variable
    inputs: list[tuple[int, Any]]
    instructions: list[_Instruction]
    results: list[int]


_schedules: weakref.WeakKeyDictionary[Any, _Schedule] = weakref.WeakKeyDictionary()


def interpret(function: Callable[..., Any], *arrays: Any) -> list[Any]:
    """The leaves of `function(*arrays)`, from a kernel on NumPy. A jitted function is traced only once."""
    with using(numpy=False), jax.core.eval_context():
        traced = jax.make_jaxpr(function)(*arrays)
    return _run(traced, arrays)


def _run(traced: Any, arguments: Sequence[Any]) -> list[Any]:
    schedule = _schedules.get(traced) or _schedules.setdefault(
        traced, _schedule_of(without_constants(traced))
    )
    values = schedule.literals.copy()
    for (place, dtype), value in zip(
        schedule.inputs, (*getattr(traced, "consts", ()), *arguments), strict=True
    ):
        values[place] = _as_array(value, dtype)
    for apply, inputs, outputs, has_many_outputs, last_uses in schedule.instructions:
        results = apply(*[values[place] for place in inputs])
        for (place, dtype), value in zip(outputs, results if has_many_outputs else [results], strict=True):
            values[place] = _as_array(value, dtype)
        for place in last_uses:
            values[place] = None
    return [values[place] for place in schedule.results]


def _as_array(value: Any, dtype: Any) -> Any:
    """A dtype of None stands for one that NumPy lacks, such as that of a random key."""
    return value if dtype is None else np.asarray(value, dtype)


def _dtype_of(atom: Any) -> Any:
    dtype = getattr(atom.aval, "dtype", None)
    return dtype if isinstance(dtype, np.dtype) and dtype.kind in "biufc" else None


def _schedule_of(jaxpr: Any) -> _Schedule:
    literals: list[Any] = []
    places: dict[Any, int] = {}

    def place_of(atom: Any) -> int:
        if isinstance(atom, Literal):
            literals.append(_as_array(atom.val, _dtype_of(atom)))
            return len(literals) - 1
        if atom not in places:
            places[atom] = len(literals)
            literals.append(None)
        return places[atom]

    results, instructions = list(map(place_of, jaxpr.outvars)), []
    needed = set(results)
    for equation in reversed(jaxpr.eqns):
        if equation.effects or any(variable in places for variable in equation.outvars):
            inputs = list(map(place_of, equation.invars))
            outputs = [(place_of(variable), _dtype_of(variable)) for variable in equation.outvars]
            last_uses = list({*inputs, *(place for place, _ in outputs)} - needed)
            has_many = equation.primitive.multiple_results
            instructions.append(_Instruction(_rule_for(equation), inputs, outputs, has_many, last_uses))
            needed.update(inputs)
    given = [(place_of(variable), _dtype_of(variable)) for variable in (*jaxpr.constvars, *jaxpr.invars)]
    return _Schedule(literals, given, instructions[::-1], results)


def _rule_for(equation: Any) -> Callable[..., Any]:
    name, parameters = equation.primitive.name, equation.params
    if name in _CONTROL_FLOW:
        return functools.partial(_CONTROL_FLOW[name], **parameters)
    if name in _BODY_OF_A_CALL:
        return lambda *operands: _run(parameters[_BODY_OF_A_CALL[name]], operands)
    if name in RULES and all(_dtype_of(atom) is not None for atom in (*equation.invars, *equation.outvars)):
        return functools.partial(RULES[name], **parameters)
    return functools.partial(_on_jax, equation.primitive, parameters)


def _on_jax(primitive: Any, parameters: dict[str, Any], *operands: Any) -> Any:
    with using(numpy=False), jax.core.eval_context():
        return primitive.bind(*operands, **primitive.get_bind_params(parameters))


def _counted(steps: Iterable[Any]) -> Iterator[Any]:
    for step in rounds(steps):
        meter.current.give_up_if_compiling_is_cheaper()
        yield step


def _cond(index: Any, *operands: Any, branches: Sequence[Any], **_: Any) -> list[Any]:
    return _run(branches[min(max(int(index), 0), len(branches) - 1)], operands)


def _while(*operands: Any, cond_jaxpr: Any, body_jaxpr: Any, **_: Any) -> list[Any]:
    size = len(body_jaxpr.out_avals)
    first, second = len(cond_jaxpr.in_avals) - size, len(operands) - size
    for_test, for_body, state = operands[:first], operands[first:second], list(operands[second:])

    for _step in _counted(itertools.count()):
        (is_running,) = _run(cond_jaxpr, [*for_test, *state])
        if not is_running.any():
            break
        following = _run(body_jaxpr, [*for_body, *state])
        if is_running.ndim:  # under `vmap`, the elements that have finished keep their state
            pairs = zip(following, state, strict=True)
            following = [np.where(is_running.T, new.T, old.T).T for new, old in pairs]
        state = following
    return state


def _scan(*operands: Any, jaxpr: Any, length: int, reverse: bool, **parameters: Any) -> list[Any]:
    """Releases of JAX differ in how they count the operands, so the shapes tell which are scanned."""
    scanned = sum(np.ndim(x) > kind.ndim for x, kind in zip(operands, jaxpr.in_avals, strict=True))
    size = parameters["num_carry"] if "num_carry" in parameters else len(parameters["ft_out"].unpack()[0])
    first, second = len(operands) - scanned - size, len(operands) - scanned
    constants, state, sequences = operands[:first], list(operands[first:second]), operands[second:]
    stacks = [np.empty((length, *kind.shape), kind.dtype) for kind in jaxpr.out_avals[size:]]
    for i in _counted(range(length)[:: -1 if reverse else 1]):
        results = _run(jaxpr, [*constants, *state, *(sequence[i] for sequence in sequences)])
        state = results[:size]
        for stack, row in zip(stacks, results[size:], strict=True):
            stack[i] = row
    return [*state, *stacks]


def _linear_solve(*operands: Any, const_lengths: Any, jaxprs: Any, **_: Any) -> list[Any]:
    first = const_lengths.matvec + const_lengths.vecmat
    return _run(jaxprs.solve, operands[first : first + const_lengths.solve] + operands[sum(const_lengths) :])


_CONTROL_FLOW: dict[str, Callable[..., list[Any]]] = {
    "cond": _cond,
    "while": _while,
    "scan": _scan,
    "custom_linear_solve": _linear_solve,
}
_BODY_OF_A_CALL = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}

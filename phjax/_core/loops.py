"""Loops that stop early and still differentiate in reverse mode."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
from jax import Array

from phjax._core import control
from phjax._core.arrays import set_at, set_slice_at
from phjax._core.autodiff.custom_rules import sparse_jvp
from phjax._core.autodiff.primitives import batch_any
from phjax._core.compilation import without_constants
from phjax._core.namespace import on_numpy, xp
from phjax._core.settings import own_settings

State = TypeVar("State")
Adjoint = TypeVar("Adjoint")

_NOTES = 32  # steps that `retrace` stores at once; few solutions of the transform's ODE take more


class Counted(NamedTuple):
    state: Any
    steps: Array


def select(condition: Array, chosen: State, other: State) -> State:
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), chosen, other)


def when_needed(needed: Array, compute: Callable[[], State], otherwise: State) -> State:
    """`compute()` where needed, and `otherwise` elsewhere.

    It is skipped if no element of a batch needs it.
    """
    return control.cond(batch_any(needed), lambda: select(needed, compute(), otherwise), lambda: otherwise)


def bounded_while(
    unfinished: Callable[[State], Array],
    advance: Callable[[State], State],
    state: State,
    *,
    most: int,
    group_size: int = 8,
) -> State:
    """`lax.while_loop` of at most `most` steps, a multiple of `group_size`, differentiable in both modes.

    Values come from a plain while loop. Derivatives come from a scan over checkpointed groups
    that skips the idle ones, so their cost follows the steps taken rather than the bound.
    Equinox has loops of this kind, but they are internal, and the one with both modes is no faster.
    """
    if on_numpy():
        return control.while_loop(
            lambda now: now.steps < most and unfinished(now.state),
            lambda now: Counted(advance(now.state), now.steps + 1),
            Counted(state, xp.array(0)),
        ).state
    structure: Any
    leaves, structure = jax.tree.flatten(control.varying(jax.tree.map(_strongly_typed, state)))

    def flat_step(*flat: Array) -> list[Array]:
        return jax.tree.leaves(advance(structure.unflatten(flat)))

    # Tracing the body here turns what it closes over into arguments, as custom_jvp requires.
    step, captured, _ = hoisted(flat_step, leaves)
    test, captured_by_test, _ = hoisted(lambda *flat: [unfinished(structure.unflatten(flat))], leaves)

    @jax.custom_jvp
    def run(for_step: list[Array], for_test: list[Array], flat: list[Array]) -> list[Array]:
        return control.while_loop(
            lambda now: test(for_test, now.state)[0] & (now.steps < most),
            lambda now: Counted(step(for_step, now.state), now.steps + 1),
            Counted(flat, xp.array(0)),
        ).state

    def scanned(for_step: list[Array], for_test: list[Array], flat: list[Array]) -> list[Array]:
        def one_step(now: list[Array], _: None) -> tuple[list[Array], None]:
            return when_needed(test(for_test, now)[0], lambda: step(for_step, now), now), None

        @control.checkpoint
        def busy_group(now: list[Array]) -> list[Array]:
            if group_size == 1:
                return select(test(for_test, now)[0], step(for_step, now), now)
            return control.scan(one_step, now, length=group_size)[0]

        def one_group(now: list[Array], _: None) -> tuple[list[Array], None]:
            return control.cond(batch_any(test(for_test, now)[0]), busy_group, lambda now: now, now), None

        return control.scan(one_group, flat, length=most // group_size)[0]

    run.defjvp(
        own_settings()(lambda primals, tangents: sparse_jvp(scanned, primals, tangents)), symbolic_zeros=True
    )
    return structure.unflatten(run(captured, captured_by_test, leaves))


def bounded_for(
    count: Array, advance: Callable[[Array, State], State], state: State, *, most: int, group_size: int = 1
) -> State:
    """`advance(i, state)` for i below a traced count, as a `bounded_while`."""
    return bounded_while(
        lambda now: now.steps < count,
        lambda now: Counted(advance(now.steps, now.state), now.steps + 1),
        Counted(state, xp.array(0)),
        most=most,
        group_size=group_size,
    ).state


class _Tape(NamedTuple):
    state: Any
    notes: Any  # of the latest steps, in a ring
    steps: Array


def retrace(
    unfinished: Callable[[State], Array],
    advance: Callable[[State], tuple[State, Any]],
    start: State,
    seed: Callable[[State], Adjoint],
    undo: Callable[[Adjoint, Any], Adjoint],
    *,
    most: int,
) -> Adjoint:
    """A reverse sweep: run a loop, then `undo` the note of each step from last to first, from `seed(final)`.

    Only the latest notes are stored, and a longer loop is run again for the earlier ones (checkpointing, as
    in Griewank and Walther, Evaluating Derivatives). Under `vmap`, `advance` is also called on states that
    have finished.
    """
    advance = control.traced_once(advance)
    blank = jax.tree.map(
        lambda x: xp.zeros((_NOTES, *x.shape), x.dtype), control.eval_shape(advance, start)[1]
    )

    def record(tape: _Tape) -> _Tape:
        state, note = advance(tape.state)
        notes = jax.tree.map(
            lambda ring, x: set_slice_at(ring, tape.steps % _NOTES, x[None]), tape.notes, note
        )
        return _Tape(state, notes, tape.steps + 1)

    def undo_latest(left: Counted) -> Counted:
        adjoint, stop = left
        tape = control.while_loop(
            lambda tape: batch_any(unfinished(tape.state)) & (tape.steps < stop),
            record,
            _Tape(start, blank, xp.array(0)),
        )

        def undo_one(i: Array, adjoint: Adjoint) -> Adjoint:
            return undo(adjoint, jax.tree.map(lambda ring: ring[(tape.steps - 1 - i) % _NOTES], tape.notes))

        adjoint = select(stop == most, seed(tape.state), adjoint)
        return Counted(
            control.fori_loop(0, xp.minimum(tape.steps, _NOTES), undo_one, adjoint), tape.steps - _NOTES
        )

    return control.while_loop(
        lambda left: left.steps > 0, undo_latest, Counted(seed(start), xp.array(most))
    ).state


def _strongly_typed(leaf: Any) -> Array:
    array = xp.asarray(leaf)
    return array.astype(array.dtype) if jax.typeof(array).weak_type else array


def hoisted(
    function: Callable[..., list[Array]], example: list[Array]
) -> tuple[Callable[[list[Array], list[Array]], list[Array]], list[Array], list[Any]]:
    """Closure conversion: the function with its captured values as an argument, those, and its result types.

    NumPy takes no derivative and so hoists nothing. It finds the types from the first entry of each example.
    """
    if on_numpy():
        return lambda _, flat: function(*flat), [], function(*(vector[:1] for vector in example))
    traced = jax.make_jaxpr(function)(*example)
    jaxpr = without_constants(traced)

    def pure(captured: list[Array], flat: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(jaxpr, captured, *flat)

    return pure, list(traced.consts), list(traced.out_avals)


def on_needed_rows(is_needed: Array, function: Callable[..., Array], *rows: Array) -> Array:
    """`function(*rows)` in the needed rows, and zero in the others. Only NumPy saves the work for those."""
    if not on_numpy():
        masked = (xp.where(xp.expand_dims(is_needed, range(1, x.ndim)), x, 0) for x in rows)
        return function(*masked) * is_needed[:, None]
    found = function(*(x[is_needed] for x in rows))
    return set_at(xp.zeros((len(is_needed), found.shape[1])), is_needed, found)

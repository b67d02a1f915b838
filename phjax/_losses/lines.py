"""The claims of several lines up to one horizon, as `Losses`. If independent, their log transforms add."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from phjax._core import control
from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.adjoints import Moving, with_adjoint
from phjax._core.autodiff.primitives import with_value
from phjax._core.namespace import xp
from phjax._losses.chernoff import BoundInputs, before_the_pole, chernoff_bounds, usable_together
from phjax._losses.counted import CountedClaims, counted_claims
from phjax._losses.discount import AnyDiscount, discount_of
from phjax._losses.process import Process, process_of
from phjax._losses.protocol import Bounds, Totals
from phjax.models.base import Model
from phjax.models.book import Book, kinds_of
from phjax.models.counted import CompoundCount
from phjax.models.mixing import log_of_the_others, together

_ALMOST_ONE = 1 - 2.0**-53  # keeps the log of the chance of no claim finite


class Lines(NamedTuple):
    stacks: tuple[Process | CountedClaims, ...]  # a batch for each kind
    discount: AnyDiscount
    t: Array
    mixing: Array | None  # of the gamma factor that they share

    def each(self, function: Callable[..., Any], *columns: Array) -> Any:
        """`function(line, *entries)`, with the lines on a new first axis."""
        results, start = [], 0
        for stack in self.stacks:
            end = start + len(stack.t)
            results.append(control.vmap(function)(stack, *(column[start:end] for column in columns)))
            start = end
        return jax.tree.map(lambda *parts: xp.concatenate(parts), *results)

    def log_transform(self, s: Array, reference: Array | None = None) -> Array:
        return together(self.each(lambda line: line.log_transform(s, reference)), self.mixing)

    def scaled_transform(self, s: Array, reference: Array, log_factor: Array) -> Array:
        arguments = (self, *stop_gradient((s, reference, log_factor)))
        return with_adjoint(_scaled(*stop_gradient(arguments)), _scaled, arguments, _pull_back)

    def bounds(self) -> Bounds:
        frozen = stop_gradient(self)
        sizes = frozen.each(lambda line: line.bound_inputs().size)
        scales = frozen.each(lambda line: line.bound_inputs().claim_size)

        def greatest(part: Callable[[BoundInputs], Any]) -> Callable[[Array], Array]:
            def of_line(line: Process, x: Array) -> Array:
                function = part(line.bound_inputs())
                return 0 * x if function is None else function(x)

            return lambda x: frozen.each(lambda line: of_line(line, x)).max(0)

        def log_transform(s: Array) -> Array:
            logs = frozen.each(lambda line: line.bound_inputs().log_transform(s))
            return usable_together(logs, frozen.mixing)

        tail_rate = frozen.each(lambda line: line.bound_inputs().tail_rate).min()
        if frozen.mixing is not None:
            tail_rate = before_the_pole(log_transform, tail_rate, frozen.mixing, (sizes - scales).sum())
        return chernoff_bounds(
            BoundInputs(
                size=sizes.sum(),
                claim_size=scales[xp.argmax(sizes / scales)],
                tail_rate=tail_rate,
                log_transform=log_transform,
                ripples=greatest(lambda bound_inputs: bound_inputs.ripples),
                largest_claim=greatest(lambda bound_inputs: bound_inputs.largest_claim),
            )
        )

    def totals(self, with_mean: bool) -> Totals:
        any_claim, mean, has_mean, is_unbounded = self.each(lambda line: line.totals(with_mean))
        chance = -xp.expm1(together(_log_none(any_claim), self.mixing))
        return Totals(
            with_value(xp.where(xp.any(any_claim == 1), 1, chance), chance),
            mean.sum(),
            has_mean.all(),
            is_unbounded.any(),
        )

    def means(self) -> Array:
        """Each line's mean, with a finite stand-in for one that is infinite."""
        return self.each(lambda line: line.totals(True).mean)

    def density_near_zero(self, x: Array) -> Array:
        """The density near zero, where one line has a single claim and the others none."""
        any_claim = self.each(lambda line: line.totals(False).any_claim)
        none = xp.where(xp.eye(len(any_claim), dtype=bool), 1, 1 - any_claim).prod(1)
        if self.mixing is not None:
            logs = _log_none(any_claim)
            none = xp.exp(log_of_the_others(together(logs, self.mixing), logs, self.mixing))
        return none @ self.each(lambda line: line.density_near_zero(x))


AnyLosses = Process | CountedClaims | Lines


def losses_of(model: Model, t: Array, delta: Array) -> Any:
    if isinstance(model, Book):
        return line_losses(model, t, delta)
    return counted_claims(model, t) if isinstance(model, CompoundCount) else process_of(model, t, delta)


def line_losses(model: Book, t: Array, delta: Array) -> Lines:
    stacks = [
        control.vmap(lambda one: losses_of(one._under(model._interest), t, delta))(stack)
        for stack in model.stacks
    ]
    # Laws of different kinds have tables of the same form, so their stacks can be joined.
    joined = [
        jax.tree.map(lambda *parts: xp.concatenate(parts), *(stacks[i] for i in kind))
        for kind in kinds_of(stacks, are_batches=True)
    ]
    return Lines(tuple(joined), discount_of(model, delta), t, model._shared_mixing)


def _log_none(any_claim: Array) -> Array:
    return xp.log1p(-with_value(xp.minimum(any_claim, _ALMOST_ONE), any_claim))


def _scaled(lines: Lines, s: Array, reference: Array, log_factor: Array) -> Array:
    return xp.exp(lines.log_transform(s, reference)[:-1] + log_factor)


def _pull_back(moving: Moving, cotangent: Array) -> list[Array]:
    """Each line takes its own pass back, with the others' transforms as a constant factor."""

    def to_first_order(lines: Lines, s: Array, reference: Array, log_factor: Array) -> Array:
        logs = stop_gradient(lines).each(lambda line: line.log_transform(s, reference)[:-1])
        others = stop_gradient(log_of_the_others(together(logs, lines.mixing), logs, lines.mixing))
        moved = lines.each(lambda line, rest: line.scaled_transform(s, reference, rest), others + log_factor)
        return moved.sum(0) + xp.exp(together(logs, lines.mixing) + log_factor)

    return moving.pull(to_first_order, cotangent)

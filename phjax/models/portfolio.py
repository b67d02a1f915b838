"""Lines of business as one model."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import numpy as np
from jax import Array

from phjax._core import limits
from phjax._core.alerts import Cause
from phjax._core.arguments import NON_NEGATIVE, Numeric, is_traced
from phjax._core.batches import common_batch_shape
from phjax._core.namespace import xp
from phjax._core.printing import labelled, text_of
from phjax.laws.base import Law
from phjax.laws.chains import library
from phjax.laws.families.named_phase_types import exponential
from phjax.laws.operations.closure import mixture
from phjax.laws.operations.mixed import Mixture
from phjax.laws.phase_type import PhaseType
from phjax.models.base import Model, any_model, markov_model, require_model, with_phase_type_waits
from phjax.models.book import stacked
from phjax.models.compound_renewal import CompoundRenewal
from phjax.models.counted import CompoundCount
from phjax.models.curves import Curve
from phjax.models.markov import side_by_side
from phjax.models.mixing import mixing_parameter
from phjax.models.poisson import CompoundPoisson

_ONLY_AGGREGATE = " Only aggregate adds up such lines."


class Portfolio(Model):
    """Named lines of business. No event brings claims in two of them.

    A line is a model, or a law: that of one loss, which is never discounted and counts for any t > 0.
    The lines are independent, unless they share a gamma factor on their Poisson rates, whose coefficient of
    variation is `mixing`.

    >>> motor = ph.CompoundRenewal(ph.exponential(200.0), ph.Gamma(2.0, 2.0))
    >>> fire = ph.CompoundRenewal(ph.exponential(10.0), ph.Lomax(3.0, 30.0))
    >>> book = ph.Portfolio({"motor": motor, "fire": fire})
    >>> print(list(book.lines), f"{ph.aggregate.mean(book, t=1.0):.1f}")
    ['motor', 'fire'] 350.0
    """

    _static = ("_names",)
    _names: tuple[str, ...]
    _models: tuple[Model, ...]

    _mixing: Array | None  # None if it is the constant zero
    _event_ranks: ClassVar[dict[str, int]] = {"_mixing": 0}

    def __init__(self, lines: Mapping[str, Model | Law], *, mixing: Numeric = 0.0) -> None:
        if not isinstance(lines, Mapping):
            raise TypeError(f'lines must be a dict of models, as in {{"fire": model}}, got {lines!r:.80}.')
        if not lines:
            raise ValueError("lines is empty. A portfolio needs at least one line.")
        limits.check_size("The number of lines", len(lines), limits.LINES, "Join similar lines.")
        for name, line in lines.items():
            if not isinstance(name, str):
                raise TypeError(f"The name of a line must be text, got {name!r:.80}.")
            if isinstance(line, Portfolio):
                raise TypeError(
                    f"The line {name!r} is a portfolio. Join two as Portfolio(a.lines | b.lines)."
                )
            if not isinstance(line, Law):
                require_model(f"The line {name!r}", line)
        common_batch_shape(**{f"the line {name!r}": line.batch_shape for name, line in lines.items()})
        self._names, self._mixing = tuple(map(str, lines)), mixing_parameter(mixing)
        self._models = tuple(
            CompoundCount(None, one) if isinstance(one, Law) else one for one in lines.values()
        )
        for name, line in self._named_models().items() if self._mixing is not None else ():
            _require_plain_poisson(name, line)

    @property
    def lines(self) -> dict[str, Any]:
        """The model or the law of each line, in a new dict. They are as given, without the shared factor."""
        return {
            name: line.claims if isinstance(line, CompoundCount) and line.count is None else line
            for name, line in self._named_models().items()
        }

    @property
    def mixing(self) -> Array | float:
        """The coefficient of variation of the factor that the rates share."""
        return 0.0 if self._mixing is None else self._mixing

    def _named_models(self) -> dict[str, Model]:
        return dict(zip(self._names, self._models, strict=True))

    def _marginals(self) -> dict[str, Model]:
        """Each line on its own, with the shared factor."""
        if self._mixing is None:
            return self._named_models()
        return {name: _with_mixing(line, self._mixing) for name, line in self._named_models().items()}

    def _as_one(self) -> Model:
        for name, line in self._named_models().items():
            if isinstance(line, CompoundCount):
                raise TypeError(f"The line {name!r} is a single loss, without a time.{_ONLY_AGGREGATE}")
        if len(self._models) == 1:
            return self._marginals()[self._names[0]]._as_one()
        if self._mixing is not None:
            raise TypeError(f"The lines share a mixing.{_ONLY_AGGREGATE}")
        for name, line in self._named_models().items():
            _in_the_line(name, markov_model, line, remedy=_ONLY_AGGREGATE)
        return self._derived("merged", _merged)

    def _mapping_claims(self, function: Callable[[Law], Law]) -> Self:
        models = tuple(line._mapping_claims(function) for line in self._models)
        return self._unchecked(**self._fields() | {"_models": models})

    def _intensities(self) -> list[Curve | None]:
        return [line._intensity for line in self._models]

    def _mixing_periods(self) -> list[Array]:
        return [period for line in self._models for period in line._mixing_periods()]

    def _require_admitted(self) -> None:
        for name, line in self._named_models().items():
            if not line._is_admitted():
                raise ValueError(f"The line {name!r} has inadmissible parameters: {line!r}")
        super()._require_admitted()

    def _valid(self) -> Array:
        return stacked(self._marginals())._valid()

    def _is_admitted(self) -> bool:
        has_mixing = self._mixing is None or bool(NON_NEGATIVE.holds(np.asarray(self._mixing)))
        return has_mixing and all(line._is_admitted() for line in self._models)

    def _why_nan(self, name: str) -> list[Cause]:
        return [
            cause._replace(text=f"In the line {key!r}: {cause.text}")
            for key, line in self._named_models().items()
            for cause in line._why_nan(name)
        ]

    def _text(self) -> str:
        body = "".join(f"\n{name!r}: {text_of(line)}," for name, line in self._named_models().items())
        shared = "" if self._mixing is None else labelled(", mixing=", self._mixing)
        return "Portfolio({" + body.replace("\n", "\n    ") + "\n}" + shared + ")"


def _in_the_line(name: str, rule: Callable[[str, Any], Any], line: Model, remedy: str = "") -> None:
    try:
        rule("model", line)
    except TypeError as error:
        raise TypeError(f"In the line {name!r}: {error}{remedy}") from None


def _require_plain_poisson(name: str, line: Model) -> None:
    if isinstance(line, CompoundPoisson) and line._mixing is not None:
        raise ValueError(f"The line {name!r} has a mixing of its own, so it cannot share one. Keep only one.")
    if not isinstance(line, CompoundPoisson) and line._poisson_rate() is None:
        raise TypeError(
            f"mixing is a factor on Poisson rates, and the line {name!r} has none. "
            "To join other lines, use phjax.aggregate.scenarios with a correlation."
        )


def _with_mixing(line: Any, mixing: Array) -> Model:
    rate = line.rate if isinstance(line, CompoundPoisson) else line._poisson_rate()
    return CompoundPoisson._unchecked(rate=rate, claims=line.claims, _mixing=mixing, _mixing_period=None)


def _is_poisson(line: Model) -> bool:
    return isinstance(line, CompoundRenewal) and line._first_wait is None and line._order == 1


def are_poisson(portfolio: Portfolio) -> bool:
    lines = [line._as_one() for line in portfolio._models]
    return all(line._has_phase_type_waits() and _is_poisson(line) for line in lines)


def _merged(portfolio: Portfolio) -> Model:
    """The lines as one model. Poisson lines add up to a Poisson line with a mixture of their claims."""
    lines: Any = [line._as_one() for line in portfolio._models]
    if not are_poisson(portfolio):
        return side_by_side(lines, portfolio._valid() if is_traced(portfolio) else True)
    lib, claims = library([line.wait for line in lines]), [line.claims for line in lines]
    rates = -lib.stack([line.wait.T for line in lines]).ravel()
    orders = sum(law.order if isinstance(law, PhaseType) else xp.inf for law in claims)
    if orders > limits.MODEL_ORDER:
        limits.check_size("Outside aggregate, the number of lines", len(lines), limits.MIXTURE, "Join some.")
    law = (mixture if orders <= limits.MODEL_ORDER else Mixture)(rates / rates.sum(), claims)
    return CompoundRenewal(exponential(rates.sum()), law)


def lines_of(model: Model) -> tuple[Model, ...]:
    return model._models if isinstance(model, Portfolio) else (model,)


def any_lines(name: str, value: Any) -> Any:
    """The rule for a function that adds up the lines of a portfolio."""
    if not isinstance(value, Portfolio):
        return any_model(name, value)
    return value._derived(
        "book", lambda one: stacked(one._marginals(), one._mixing, is_admitted=not is_traced(one))
    )


def markov_lines(name: str, value: Any) -> Any:
    if not isinstance(value, Portfolio):
        return with_phase_type_waits(any_model(name, value))
    for key, line in value._named_models().items():
        _in_the_line(key, markov_lines, line)
    return any_lines(name, value)

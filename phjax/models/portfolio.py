"""Independent lines of business as one model."""

from collections.abc import Callable, Mapping
from typing import Any, Self

from jax import Array

from phjax._core import limits
from phjax._core.alerts import Cause
from phjax._core.arguments import is_traced
from phjax._core.batches import common_batch_shape
from phjax._core.namespace import xp
from phjax._core.printing import text_of
from phjax.laws.base import Law
from phjax.laws.chains import library
from phjax.laws.families.named_phase_types import exponential
from phjax.laws.operations.closure import mixture
from phjax.laws.operations.mixed import Mixture
from phjax.laws.phase_type import PhaseType
from phjax.models.base import Model, any_model, markov_model, require_model, with_phase_type_waits
from phjax.models.book import stacked
from phjax.models.compound_renewal import CompoundRenewal
from phjax.models.curves import Curve
from phjax.models.markov import side_by_side


class Portfolio(Model):
    """Named lines of business. They are independent: no event brings claims in two of them.

    >>> motor = ph.CompoundRenewal(ph.exponential(200.0), ph.Gamma(2.0, 2.0))
    >>> fire = ph.CompoundRenewal(ph.exponential(10.0), ph.Lomax(3.0, 30.0))
    >>> book = ph.Portfolio({"motor": motor, "fire": fire})
    >>> print(list(book.lines), f"{ph.aggregate.mean(book, t=1.0):.1f}")
    ['motor', 'fire'] 350.0
    """

    _static = ("_names",)
    _names: tuple[str, ...]
    _models: tuple[Model, ...]

    def __init__(self, lines: Mapping[str, Model]) -> None:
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
            require_model(f"The line {name!r}", line)
        common_batch_shape(**{f"the line {name!r}": line.batch_shape for name, line in lines.items()})
        self._names, self._models = tuple(map(str, lines)), tuple(lines.values())

    @property
    def lines(self) -> dict[str, Model]:
        """The model of each line, in a new dict."""
        return dict(zip(self._names, self._models, strict=True))

    def _as_one(self) -> Model:
        if len(self._models) == 1:
            return self._models[0]._as_one()
        for name, line in self.lines.items():
            _in_the_line(name, markov_model, line, remedy=" Only aggregate adds up such lines.")
        return self._derived("merged", _merged)

    def _mapping_claims(self, function: Callable[[Law], Law]) -> Self:
        models = tuple(line._mapping_claims(function) for line in self._models)
        return self._unchecked(_names=self._names, _models=models)

    def _intensities(self) -> list[Curve | None]:
        return [line._intensity for line in self._models]

    def _require_admitted(self) -> None:
        for name, line in self.lines.items():
            if not line._is_admitted():
                raise ValueError(f"The line {name!r} has inadmissible parameters: {line!r}")

    def _valid(self) -> Array:
        return stacked(self.lines)._valid()

    def _is_admitted(self) -> bool:
        return all(line._is_admitted() for line in self._models)

    def _why_nan(self, name: str) -> list[Cause]:
        return [
            cause._replace(text=f"In the line {key!r}: {cause.text}")
            for key, line in self.lines.items()
            for cause in line._why_nan(name)
        ]

    def _text(self) -> str:
        body = "".join(f"\n{name!r}: {text_of(line)}," for name, line in self.lines.items())
        return "Portfolio({" + body.replace("\n", "\n    ") + "\n})"


def _in_the_line(name: str, rule: Callable[[str, Any], Any], line: Model, remedy: str = "") -> None:
    try:
        rule("model", line)
    except TypeError as error:
        raise TypeError(f"In the line {name!r}: {error}{remedy}") from None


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
    return value._derived("book", lambda one: stacked(one.lines, is_admitted=not is_traced(one)))


def markov_lines(name: str, value: Any) -> Any:
    if not isinstance(value, Portfolio):
        return with_phase_type_waits(any_model(name, value))
    for key, line in value.lines.items():
        _in_the_line(key, markov_lines, line)
    return any_lines(name, value)

"""The global search: each structure and order starts from the fits that it contains.

Those fits stay in the running, and they do not depend on what was asked for in the end. So a
richer structure or a higher order can never fit worse.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from phjax.fitting.data.observations import Observations
from phjax.fitting.optimisers import Round, distinct, race
from phjax.fitting.phase_type import starts
from phjax.fitting.phase_type.candidates import Candidate, embedded
from phjax.fitting.phase_type.descent import improve
from phjax.fitting.phase_type.polish import evaluate, is_flat, polish
from phjax.fitting.phase_type.terms import PAGE, LikelihoodTerms, terms_of

# Rounds of (evaluations for each run, runs that go on).
_ROUNDS = {
    "hypererlang": ((20, 6), (100, 3)),
    "acyclic": ((25, 4), (40, 2), (200, 2)),
    "scan": ((20, 2), (60, 1)),
    "hop": ((20, 2), (40, 1), (200, 1)),
    "general": ((40, 4), (80, 2), (300, 2)),
}
_LONG_RUN = 3000


FORMS = {
    "erlang": "hypererlang",
    "hyperexponential": "hypererlang",
    "hypererlang": "hypererlang",
    "acyclic": "acyclic",
    "general": "general",
}
_GAIN = 2e-5  # the least gain in the total log-likelihood that counts
_LEAST_GAIN = 2e-10  # bounds on that gain per observation, which is the search's tolerance
_MOST_GAIN = 1e-7
_IN_A_VALLEY = 1 / 100  # the factor on the tolerance for a long descent
_WHILE_PRUNING = 10  # the factor for the rounds on coarse terms
_FOR_A_HOP = 1000  # the factor for the gain after which another hop between optima is tried
_SAME_LOSS = 1e-7  # runs whose mean log-likelihoods are this close have found one optimum
_MOST_SHAPES, _FINAL_BUDGET = 24, 30
# Each so many phases get one more chunk of terms, since they can tell more points apart.
_PHASES_PER_CHUNK = 12
_INSTANT = 1e6  # a bound on a rate times the smallest value; a faster phase leaves the likelihood unchanged
# A bound on a rate times the largest value; a faster phase would cost the slow ones their digits.
_MOST_STEPS = 1e12


class PhaseTypeSearch:
    """The best fits to one data set, in units of its mean, computed when first asked for."""

    def __init__(
        self, rows: Observations, seed: Sequence[int], on_stage: Callable[[], object] = lambda: None
    ) -> None:
        self.data_summary, self._rows, self._seed, self._on_stage = (
            starts.DataSummary(rows),
            rows,
            list(seed),
            on_stage,
        )
        self.tolerance = float(np.float32(np.clip(_GAIN / rows.total, _LEAST_GAIN, _MOST_GAIN)))
        self._found: dict[tuple[str, int], list[Candidate]] = {}
        self._terms: dict[int, LikelihoodTerms] = {}

    def best(self, structure: str, order: int) -> Candidate | None:
        """The winner, which may be of a simpler form or a lower order, or None if every start failed."""
        return next(iter(self._leaders(structure, order)), None)

    def persist(self, candidate: Candidate) -> Candidate:
        """Follow a long, shallow valley, for which the rounds and the polish are too short."""
        return improve(
            [candidate], self.terms(PAGE // 2).pages[:1], _LONG_RUN, self.tolerance * _IN_A_VALLEY
        )[0]

    def terms(self, chunks: int) -> LikelihoodTerms:
        if chunks not in self._terms:
            self._terms[chunks] = terms_of(self._rows, self.data_summary.unit, chunks)
        return self._terms[chunks]

    def _leaders(self, structure: str, order: int) -> list[Candidate]:
        if (structure, order) not in self._found:
            contained = [found for key in contained_in(structure, order) if (found := self.best(*key))]
            rng = np.random.default_rng([*self._seed, order, *structure.encode()])
            # A start that overflows is dropped from the race.
            with np.errstate(all="ignore"):
                field = self._starts(structure, order, rng)
            own = self.race(field, order, FORMS[structure])
            if structure == "acyclic" and own:
                own = self._rearrange(own, order, rng)
            simplest = min(contained, key=lambda c: c.loss, default=None)
            if simplest is not None and (not own or own[0].loss > simplest.loss - self.tolerance):
                own.insert(0, simplest)
            self._found[structure, order] = own
            self._on_stage()
        return self._found[structure, order]

    def _starts(self, structure: str, order: int, rng: np.random.Generator) -> list[Candidate]:
        data_summary = self.data_summary
        if structure == "erlang" or order == 1:
            return [starts.erlang_start(order)] * (structure == "erlang")

        def leaders(name: str, phases: int, form: str, count: int) -> list[Candidate]:
            found = distinct(self._leaders(name, phases), count, _SAME_LOSS) or [starts.erlang_start(1)]
            return [embedded(c, form, phases) for c in found]

        if structure == "hyperexponential":
            return list(
                starts.with_new_branch(leaders(structure, order - 1, "hypererlang", 1)[0], data_summary)
            )
        if structure == "hypererlang":
            parents = leaders(structure, order - 1, "hypererlang", 3)
            found = [child for parent in parents for child in starts.with_other_shapes(parent)][:_MOST_SHAPES]
            found += [
                child for parent in parents[:2] for child in starts.with_new_branch(parent, data_summary)
            ]
            return found + [
                starts.by_quantiles(data_summary, order, 2 + i % min(order - 1, 3), rng) for i in range(order)
            ]
        if structure == "acyclic":
            found = list(
                starts.longer_chains(leaders(structure, order - 1, "acyclic", 1)[0], data_summary, rng)
            )
            found += [
                starts.shaken(c, starts.LIGHT_SHAKE, rng) for c in leaders("hypererlang", order, "acyclic", 2)
            ]
            return found + [starts.spread_chain(data_summary, order, rng) for _ in range(2)]
        if order == 2:
            return []  # every law of order 2 is acyclic
        found = list(starts.larger_networks(leaders(structure, order - 1, "general", 1)[0], rng))
        found.append(starts.shaken(leaders("acyclic", order, "general", 1)[0], starts.HARD_SHAKE, rng))
        return found + [starts.ring(data_summary, order, slow, rng) for slow in range(min(3, order - 1))]

    def _rearrange(self, leaders: list[Candidate], order: int, rng: np.random.Generator) -> list[Candidate]:
        """Hop between neighbouring optima for as long as that pays."""
        for _ in range(4):
            before = leaders[0].loss
            leaders = distinct(
                leaders + self.race(starts.rearranged_chains(leaders[0], rng), order, "hop"), 2, _SAME_LOSS
            )
            if leaders[0].loss > before - _FOR_A_HOP * self.tolerance:
                break
        return leaders

    def race(self, field: list[Candidate], order: int, rounds: str) -> list[Candidate]:
        """Race the starts on coarse terms, then carry the survivors on with finer ones."""
        field = [start for start in field if np.all(np.isfinite(start.parameters))]
        coarse, fine = 1 + (order - 1) // _PHASES_PER_CHUNK, 4 + 4 * (order > 2 * _PHASES_PER_CHUNK)
        pruning = [Round(budget, _WHILE_PRUNING * self.tolerance, count) for budget, count in _ROUNDS[rounds]]
        final = [Round(_FINAL_BUDGET, self.tolerance, pruning[-1].survivors)]
        for chunks, stage in ((coarse, pruning), (fine, final)):
            field = race(field, stage, functools.partial(self._descend_on, chunks), _SAME_LOSS)
        return field

    def _descend_on(
        self, chunks: int, field: Sequence[Candidate], budget: int, tolerance: float
    ) -> list[Candidate]:
        return improve(field, self.terms(chunks).pages[:1], budget, tolerance)


def settled(
    candidate: Candidate, search: PhaseTypeSearch, exact: LikelihoodTerms
) -> tuple[Candidate, list[float]]:
    """The candidate polished, after a longer descent if need be, and the losses on the way."""
    winner, losses = polish(candidate, exact)
    if np.isfinite(winner.loss) and not is_flat(winner):
        again, further = polish(search.persist(winner), exact)
        winner, losses = (again, losses + further) if again.loss < winner.loss else (winner, losses)
    points = np.concatenate([page.x[page.x > 0] for page in exact.pages])
    slowed = winner.no_faster_than(min(_INSTANT / points.min(), _MOST_STEPS / points.max()))
    return (winner if slowed is winner else evaluate(slowed, exact)), losses


def contained_in(structure: str, order: int) -> list[tuple[str, int]]:
    """The fits that this one must match, and starts from."""
    if structure == "erlang":
        return []
    if order == 1:
        return [("erlang", 1)]
    simpler = {
        "hyperexponential": (),
        "hypererlang": ("hyperexponential", "erlang"),
        "acyclic": ("hypererlang",),
        "general": ("acyclic",),
    }
    return [(structure, order - 1), *((name, order) for name in simpler[structure])]


def stages(structure: str, orders: Sequence[int]) -> list[tuple[str, int]]:
    """Every fit on the way to these, in the order in which they are finished."""
    done: dict[tuple[str, int], None] = {}

    def visit(stage: tuple[str, int]) -> None:
        if stage not in done:
            for earlier in contained_in(*stage):
                visit(earlier)
            done[stage] = None

    for order in orders:
        visit((structure, order))
    return list(done)

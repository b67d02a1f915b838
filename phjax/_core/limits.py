"""Sizes past which a call is refused at once, rather than left to exhaust memory."""

ORDER = 500
MODEL_ORDER = 100
FIT_ORDER = 50
GENERAL_FIT_ORDER = 20
MARKOV_FIT_ORDER = 10
COEFFICIENTS = 500
MOMENT = 50
MOMENT_SYSTEM = 600
MIXTURE = 50
LINES = 1000
LAYERS = 100
CHANGES = 8192
ATOMS = 10_000_000
COUNT = 100_000
GRID = 100_000_000


def check_size(what: str, size: int, limit: int, remedy: str) -> None:
    if size > limit:
        raise ValueError(f"{what} is {size:,}, above the limit of {limit:,}. {remedy}")


def check_order(order: int) -> None:
    check_size("The order", order, ORDER, "Use fewer phases, or a law such as phjax.Gamma.")


def check_grid(points: int) -> None:
    check_size("The number of grid points", points, GRID, "Split the grid into several calls.")

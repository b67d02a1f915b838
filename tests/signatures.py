"""The public names with their parameters. Run in a release's checkout, it prints that release's record."""

import importlib
import inspect
import json
import types

import phjax

# The manual gave these paths for the results.
RESULT_PATHS = [
    "fitting.results.Fit",
    "fitting.results.ClaimsFit",
    "fitting.arrival_fits.ArrivalsFit",
    "fitting.arrival_fits.CountsFit",
    "fitting.approximation.Approximation",
    "aggregate.moments.Normal",
    "ruin.probabilities.RuinPaths",
    "dividends.optimum.OptimalBarrier",
    "shot_noise.simulation.Estimate",
    "reinsurance.retention.OptimalRetention",
]


def at_path(path):
    module, _, name = path.rpartition(".")
    return getattr(importlib.import_module(f"phjax.{module}"), name)


def public_objects(module=phjax, prefix=""):
    for name in module.__all__:
        value = getattr(module, name)
        if isinstance(value, types.ModuleType):
            yield from public_objects(value, f"{name}.")
        else:
            yield prefix + name, value


def parameters_of(function):
    """Each as its name, its kind, and its default if it has one."""
    return [
        [p.name, p.kind.name, *([] if p.default is p.empty else [repr(p.default)])]
        for p in inspect.signature(function).parameters.values()
    ]


def record():
    """Parameters by name; None for an attribute or a warning."""
    found = {}
    for name, value in [*public_objects(), *((path, at_path(path)) for path in RESULT_PATHS)]:
        is_warning = inspect.isclass(value) and issubclass(value, Warning)
        found[name] = None if is_warning else parameters_of(value)
        if inspect.isclass(value) and not is_warning:
            for member in {*dir(value), *inspect.get_annotations(value)} - {*dir(tuple)}:
                if not member.startswith("_"):
                    method = inspect.getattr_static(value, member, None)
                    found[f"{name}.{member}"] = parameters_of(method) if inspect.isfunction(method) else None
    return dict(sorted(found.items()))


if __name__ == "__main__":
    print("{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in record().items()) + "\n}")

"""`jax.jit` with quicker code generation on CPU, which halves the wait for a first call."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Jaxpr, get_opaque_trace_state

from phjax._core.namespace import on_numpy
from phjax._core.progress import compilation_begins
from phjax._core.settings import own_settings

_QUICK = {
    "xla_cpu_use_fusion_emitters": False,
    # XLA splits a program into 32 modules by default. Each has a set-up cost, and two for a core are enough.
    "xla_cpu_parallel_codegen_split_count": min(2 * (os.cpu_count() or 1), 32),
}

with jax.core.eval_context():
    _TOP_LEVEL = get_opaque_trace_state()


def is_at_top_level() -> bool:
    """Whether this is the host's own code: inside no transformation of JAX, and no kernel on NumPy."""
    return not on_numpy() and get_opaque_trace_state() == _TOP_LEVEL


def jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """JAX accepts compiler options only at the top level, so inside a trace this is plain `jit`.

    Inside a kernel on NumPy it is the function itself.
    """

    @functools.wraps(function)
    def traced(*args: Any, **kwargs: Any) -> Any:
        compilation_begins()
        return function(*args, **kwargs)

    plain = jax.jit(traced, **options)
    quick = functools.cache(lambda: jax.jit(traced, compiler_options=_accepted(), **options))

    @functools.wraps(function)
    def compiled(*args: Any, **kwargs: Any) -> Any:
        if on_numpy():
            return function(*args, **kwargs)
        with own_settings():
            return (quick() if is_at_top_level() else plain)(*args, **kwargs)

    return compiled


@functools.cache
def _accepted() -> dict[str, Any]:
    """XLA's options come and go between releases, and an unknown one is an error. The user's flags win."""
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in _QUICK.items() if name not in flags and _accepts({name: value})}


def _accepts(option: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options=option).lower().compile()
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return jax.default_backend() == "cpu"


def without_constants(traced: Any) -> Any:
    """What `eval_jaxpr` takes. Up to JAX 0.10, `make_jaxpr` returns it in a wrapper."""
    return traced if isinstance(traced, Jaxpr) else traced.jaxpr

"""`jax.jit` with a quicker code generator on CPU, which halves the wait for a first call."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

from phjax._core.settings import own_settings

_QUICK = {"xla_cpu_use_fusion_emitters": False}

with jax.core.eval_context():
    _TOP_LEVEL = get_opaque_trace_state()


def is_at_top_level() -> bool:
    """Whether no transformation of JAX is under way."""
    return get_opaque_trace_state() == _TOP_LEVEL


def jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """JAX accepts compiler options only at the top level, so inside a trace this is plain `jit`."""
    plain, quick = jax.jit(function, **options), jax.jit(function, compiler_options=_QUICK, **options)

    @functools.wraps(function)
    @own_settings()
    def compiled(*args: Any, **kwargs: Any) -> Any:
        return (quick if is_at_top_level() and _is_supported() else plain)(*args, **kwargs)

    return compiled


@functools.cache
def _is_supported() -> bool:
    """XLA's options come and go between releases, and an unknown one is an error."""
    try:
        jax.jit(lambda: 0, compiler_options=_QUICK).lower().compile()
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return jax.default_backend() == "cpu"

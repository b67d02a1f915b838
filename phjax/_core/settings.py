"""JAX's settings: the precision, which is the caller's, and those under which phjax's code is traced."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """NumPy's promotion rules, in which the formulas are written, `jit` left on, and exact products.

    Run operation by operation, a solver would take minutes. By default an accelerator keeps only three
    digits in the factors of a float32 product. JAX traces a derivative rule after the
    call that brought it in has returned, so each rule needs this as a decorator too.
    """
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.disable_jit(False),
        jax.default_matmul_precision("highest"),
    ):
        yield

"""PyMC code that a user gives as a prior: a distribution from `.dist()`, or a function.

Whoever has such code has imported PyMC already, so importing it here costs nothing.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np

from bayesms.errors import BayesmsError, ModelError
from bayesms.numerics.arrays import Floats

_TRIAL_DRAWS = 2000


class Code(str):
    """Its description, which is all that JSON takes of it. So no code reaches a saved fit."""

    source: Any

    def __new__(cls, text: str, source: Any = None) -> Self:
        code = super().__new__(cls, text)
        code.source = source
        return code

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker process cannot import a function from a notebook by its name.
        import cloudpickle

        return _unpickled, (str(self), cloudpickle.dumps(self.source))


def _unpickled(text: str, source: bytes) -> Code:
    import cloudpickle

    return Code(text, cloudpickle.loads(source))


def as_code(value: Any) -> Code | None:
    """None if it is neither a function nor a tensor."""
    if isinstance(value, Code):
        return value
    if callable(value) and not isinstance(value, type):
        name = getattr(getattr(value, "func", value), "__name__", "<unnamed>")
        return Code("a function" if name.startswith("<") else f"the function {name}", value)
    if (graph := sys.modules.get("pytensor.graph")) is None or not isinstance(
        value, graph.Variable
    ):
        return None
    return Code(described(value) if is_distribution(value) else "an expression", value)


def is_function(code: str) -> bool:
    return code.startswith(("a function", "the function"))


def is_distribution(tensor: Any) -> bool:
    from pymc.logprob.abstract import MeasurableOp

    return isinstance(getattr(tensor.owner, "op", None), MeasurableOp)


def described(distribution: Any) -> str:
    from pymc.printing import str_for_dist

    return str(str_for_dist(distribution).rpartition(" ~ ")[2])


def source_of(code: str) -> Any:
    if (source := getattr(code, "source", None)) is None:
        raise ModelError(
            f"This needs the PyMC code of a prior ({code}), but a saved fit holds no code. Define "
            "the model again with that code, and fit it."
        )
    return source


@contextmanager
def interpreted() -> Iterator[None]:
    """For small graphs that run a few thousand times, compiling would take far longer."""
    import pytensor

    mode = pytensor.compile.Mode(linker="py", optimizer="fast_compile")
    with pytensor.config.change_flags(mode=mode, cxx=""):
        yield


@contextmanager
def blamed_on(code: str, what: str) -> Iterator[None]:
    try:
        yield
    except BayesmsError as error:
        raise ModelError(f"The prior for {what} ({code}) cannot be used. {error}") from error
    except Exception as error:
        reason = f"{type(error).__name__}: {next(iter(str(error).strip().splitlines()), '')}"
        raise ModelError(f"The prior for {what} ({code}) fails with {reason}") from error


def sized(distribution: Any, shape: tuple[int, ...]) -> Any:
    """A new variable of this shape. A distribution of one number is repeated independently."""
    from pymc.distributions.shape_utils import change_dist_size

    if not is_distribution(distribution):
        raise ModelError("Give a distribution, such as pm.Normal.dist(0, 1), or a function.")
    return change_dist_size(distribution, () if distribution.ndim else shape, expand=True)


def drawn(code: str, shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
    """From a distribution of one number."""
    import pymc as pm

    distribution = sized(source_of(code), shape)
    with interpreted():
        try:
            return np.asarray(pm.draw(distribution, random_seed=rng), dtype=float)
        except NotImplementedError:
            raise ModelError(f"PyMC cannot draw from {code}. Give a proper prior.") from None


def log_density_of(code: str, values: Floats) -> Floats:
    import pymc as pm

    with interpreted():
        return np.asarray(pm.logp(source_of(code), values).eval())


def trial_draws(code: Code, what: str) -> Floats:
    """Some draws, once the code has proved to be a continuous distribution of one number."""
    with blamed_on(code, what):
        source = source_of(code)
        if callable(source) or source.ndim or not source.dtype.startswith("float"):
            raise ModelError("It takes a continuous distribution of one number, from .dist().")
        log_density_of(code, draws := drawn(code, (_TRIAL_DRAWS,), np.random.default_rng(0)))
        return draws

"""A vector of parameters whose whole prior is a user's PyMC code."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesms.errors import ModelError, counted, listing
from bayesms.numerics.arrays import Floats
from bayesms.process.priors import code as pymc_code
from bayesms.process.priors.block import PriorBlock
from bayesms.process.priors.normal import DEFAULT_COEFFICIENT_SD, NormalBlock
from bayesms.process.priors.random_effects import RandomEffectBlock
from bayesms.process.priors.stated import Prior

PIECE_COLUMNS = ["left", "right", "middle", "events", "exposure"]
_HALF_NORMAL_MEDIAN = 0.6745
_ELEMENTS = {"coefficient": "coefficient", "baseline": "piece", "groups": "group"}


@dataclass(frozen=True, eq=False, repr=False)
class Coded(Prior):
    """An entry of `priors=`. One function that is given for two terms is called for each."""

    code: pymc_code.Code
    entry: str

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Coded) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __repr__(self) -> str:
        return str(self.code)

    @property
    def _identity(self) -> tuple[str, int, str]:
        return self.code, id(self.code.source), self.entry

    def _block(self, key: str, unit: Floats, **layout: Any) -> PriorBlock:
        sd = DEFAULT_COEFFICIENT_SD * unit
        return CodedBlock(code=self.code, sd=sd, **layout).tried(f'"{self.entry}"')

    def _scale(self) -> dict[str, Any]:
        draws = self._trial()
        if draws.min() < 0:
            raise ModelError(
                f'The prior for "{self.entry}" ({self.code}) allows negative values, but is for a '
                "standard deviation. Give one such as pm.HalfNormal.dist(1)."
            )
        size = float(np.median(draws)) / _HALF_NORMAL_MEDIAN
        return {"scale_form": "coded", "scale_sd": float(f"{size:.2g}"), "scale_code": self.code}

    def _level(self, unit: float = 1.0) -> dict[str, Any]:
        """The fields of a `LinkedBlock` whose mean has this prior."""
        low, middle, high = np.quantile(self._trial(), [0.16, 0.5, 0.84])
        moments = {"mean": np.array([middle]), "sd": np.array([(high - low) / 2])}
        return moments | {"unit": np.array([unit]), "level_code": self.code}

    def _trial(self) -> Floats:
        if self.code.source is None:  # of a saved fit, which cannot be sampled
            return np.arange(3.0)
        return pymc_code.trial_draws(self.code, f'"{self.entry}"')


@dataclass(frozen=True, eq=False, kw_only=True)
class CodedBlock(PriorBlock):
    """`guess` and `sd` only guide the whitening of the model's other blocks."""

    form = "coded"
    beyond_cox = "PyMC prior"

    code: str
    guess: float = 0.0
    pieces: Floats = field(default_factory=lambda: np.empty(0))  # of a baseline: PIECE_COLUMNS
    variables: Sequence[str] = ()  # of a function, each with its distribution

    @property
    def codes(self) -> tuple[str, ...]:
        return (self.code,)

    @property
    def stated_level(self) -> str:
        return f"set by {self.code}"

    def stand_in(self) -> PriorBlock:
        common = {item.name: getattr(self, item.name) for item in fields(PriorBlock)}
        if self.role == "groups":
            scale: dict[str, Any] = {"scale": f"sd_{self.name}", "scale_sd": 1.0}
            return RandomEffectBlock(**common | scale, weights=np.empty(0))
        return NormalBlock(**common, mean=np.full(self.size, self.guess), unit=self.sd)

    def tried(self, what: str) -> Self:
        """Run the code once, so that a mistake shows when the model is defined."""
        if getattr(self.code, "source", None) is None:
            return self
        import pymc as pm

        with pymc_code.blamed_on(self.code, what), pymc_code.interpreted():
            with pm.Model(model=None) as graph:
                value = self._values(pm)
            self._check(graph, value)
        own = (v for v in graph.basic_RVs if v.name != self.name)
        texts = (f"{v.name.removeprefix(self.name + '::')} ~ {pymc_code.described(v)}" for v in own)
        return replace(self, variables=tuple(texts))

    def _check(self, graph: Any, value: Any) -> None:
        from pymc.pytensorf import rvs_in_graph

        outputs = graph.replace_rvs_by_values([value])
        if rvs_in_graph(outputs):
            raise ModelError(
                "A distribution from .dist() is part of an expression. In a function, give it a "
                'name, as in pm.Normal("steps", 0, 1), so that it is sampled.'
            )
        function = graph.compile_fn(
            [*outputs, graph.logp()], inputs=graph.value_vars, on_unused_input="ignore"
        )
        start, density = function(graph.initial_point())
        if start.shape != (self.size,):
            raise ModelError(
                f"It gives the shape {start.shape}, but must give ({self.size},), for "
                f"{counted(self.size, _ELEMENTS[self.role])}: {listing(self.labels, 5)}."
            )
        if not np.isfinite(start.sum() + density):
            raise ModelError("Its values or its density are not finite at PyMC's initial point.")

    def to_pymc(self, pm: Any, start: Floats, **common: Any) -> Any:
        value = self._values(pm, **common | {"dims": (self.dim,)})
        return (
            value if value.name == self.name else pm.Deterministic(self.name, value, dims=self.dim)
        )

    def _values(self, pm: Any, default_transform: Any = None, **common: Any) -> Any:
        source, graph = pymc_code.source_of(self.code), pm.modelcontext(None)
        if callable(source):
            # Its names are its own, so that one function serves several transitions.
            with pm.Model(self.name):
                source = source(self._argument())
            if source is None:
                raise ModelError("It returns nothing. Return a tensor of the values.")
            source = pm.math.as_tensor(source)
            if source in graph.basic_RVs or not pymc_code.is_distribution(source):
                return (source[None] if self.size == 1 and not source.ndim else source).astype(
                    float
                )
        variable = pymc_code.sized(source, (self.size,))
        bounded = pm.distributions.transforms._default_transform(variable.owner.op, variable)
        # The whitening of groups needs a scale, which a distribution lacks.
        is_free = bounded is None and variable.dtype.startswith("float") and self.role != "groups"
        if default_transform and is_free:
            common["default_transform"] = default_transform
        return graph.register_rv(variable, self.name, **common)

    def _argument(self) -> list[str] | pd.DataFrame:
        if self.role != "baseline":
            return list(self.labels)
        return pd.DataFrame(self.pieces.copy(), columns=PIECE_COLUMNS).astype({"events": int})

    def _alone(self) -> Any:
        import pymc as pm

        with pm.Model(coords={self.dim: self.labels}, model=None) as graph:
            self.to_pymc(pm, np.empty(0), dims=self.dim)
        return graph

    def draw_all(self, draws: int, rng: np.random.Generator) -> dict[str, Floats]:
        import pymc as pm

        graph = self._alone()
        refusal = f"Nothing can be drawn from the prior of {self.name} ({self.code}), as it has"
        if graph.potentials or graph.observed_RVs:
            raise ModelError(f"{refusal} a Potential or data of its own.")
        with pymc_code.interpreted():
            try:
                values = pm.draw(graph.unobserved_RVs, draws=max(draws, 2), random_seed=rng)
            except NotImplementedError:
                raise ModelError(f"{refusal} a distribution without random draws.") from None
        return {v.name: own[:draws] for v, own in zip(graph.unobserved_RVs, values, strict=True)}

    def stated_log_density(self, draws: Mapping[str, Floats]) -> Floats:
        import pymc as pm

        total = np.zeros(len(draws[self.name]))
        with pymc_code.interpreted():
            for variable in self._stated(self._alone(), draws):
                density = pm.logp(variable, draws[variable.name]).eval()
                total += density.reshape(len(total), -1).sum(axis=1)
        return total

    def _stated(self, graph: Any, draws: Mapping[str, Floats]) -> Iterator[Any]:
        """Variables without a random parameter, less the innovations of a walk or of groups."""
        from pytensor.graph.traversal import ancestors

        for variable in graph.free_RVs:
            is_top = set(ancestors(variable.owner.inputs)).isdisjoint(graph.free_RVs)
            per_element = draws[variable.name][0].size >= max(self.size - 1, 2)
            inner = per_element and self.role != "coefficient" and len(graph.free_RVs) > 1
            if is_top and not inner:
                yield variable

    def printed(self, element: int) -> str:
        what = {
            "coefficient": "log hazard ratio per unit",
            "baseline": "log hazards",
            "groups": f"random effect of {counted(self.size, 'group')}",
        }[self.role]
        return f"{what} {'from' if pymc_code.is_function(self.code) else '~'} {self._definition}"

    def in_words(self, element: int) -> str:
        if pymc_code.is_function(self.code):
            return f"a prior written in PyMC ({self._definition})"
        return f"a {self.code} prior" + " per unit" * (self.role == "coefficient")

    def structure_in_words(self, subject: str, where: str) -> str:
        if self.role != "groups":
            return ""
        whose = "subject" if subject == "id" else subject
        return f"The effects of {whose} on the log hazard of {where} had {self.in_words(0)}."

    @property
    def _definition(self) -> str:
        return self.code + f", with {listing(self.variables, quote=False)}" * bool(self.variables)

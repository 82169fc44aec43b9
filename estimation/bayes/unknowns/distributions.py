"""The prior of an unknown, such as ``"LogNormal(0, 1)"``. The text is parsed, and never executed.

Each of PyMC's distributions that may be named has a twin in SciPy, for the work that needs no sampler.
"""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from inspect import signature
from typing import Any

import numpy as np

from ietdmfc.base.arrays import Array
from ietdmfc.base.exceptions import InputError, located, suggest
from ietdmfc.base.expressions import parse
from ietdmfc.dynamics.unknown import Unknown

#: PyMC's names and arguments, in its order, with SciPy's name and arguments for the same law.
TWINS: dict[str, Callable[..., tuple[Any, ...]]] = {
    "Beta": lambda alpha, beta: ("beta", alpha, beta),
    "Cauchy": lambda alpha, beta: ("cauchy", alpha, beta),
    "ChiSquared": lambda nu: ("chi2", nu),
    "Exponential": lambda lam=1.0: ("expon", 0, 1 / lam),
    "Gamma": lambda alpha, beta: ("gamma", alpha, 0, 1 / beta),
    "Gumbel": lambda mu, beta: ("gumbel_r", mu, beta),
    "HalfCauchy": lambda beta: ("halfcauchy", 0, beta),
    "HalfNormal": lambda sigma=1.0: ("halfnorm", 0, sigma),
    "HalfStudentT": lambda nu, sigma=1.0: ("t", nu, 0, sigma),
    "InverseGamma": lambda alpha, beta: ("invgamma", alpha, 0, beta),
    "Laplace": lambda mu, b: ("laplace", mu, b),
    "Logistic": lambda mu=0.0, s=1.0: ("logistic", mu, s),
    "LogNormal": lambda mu=0.0, sigma=1.0: ("lognorm", sigma, 0, math.exp(mu)),
    "Normal": lambda mu=0.0, sigma=1.0: ("norm", mu, sigma),
    "Pareto": lambda alpha, m: ("pareto", alpha, 0, m),
    "StudentT": lambda nu, mu=0.0, sigma=1.0: ("t", nu, mu, sigma),
    "TruncatedNormal": lambda mu=0.0, sigma=1.0, lower=-math.inf, upper=math.inf: ("norm", mu, sigma),
    "Uniform": lambda lower=0.0, upper=1.0: ("uniform", lower, upper - lower),
    "Weibull": lambda alpha, beta: ("weibull_min", alpha, 0, beta),
}
#: Those that PyMC also takes by ``mu`` and ``sigma``, with their ``alpha`` and ``beta`` from these.
_BY_MOMENTS: dict[str, Callable[[float, float], tuple[float, float]]] = {
    "Beta": lambda mu, sigma: (
        mu * (mu * (1 - mu) / sigma**2 - 1),
        (1 - mu) * (mu * (1 - mu) / sigma**2 - 1),
    ),
    "Gamma": lambda mu, sigma: ((mu / sigma) ** 2, mu / sigma**2),
    "InverseGamma": lambda mu, sigma: (2 + (mu / sigma) ** 2, mu * (1 + (mu / sigma) ** 2)),
}
_CALL = re.compile(r"\s*(?:pm\.|pymc\.)?(\w+)\s*\((.*)\)\s*", re.DOTALL)
_KEYWORD = re.compile(r"\s*(\w+)\s*=(?!=)(.*)", re.DOTALL)


@dataclass(frozen=True)
class Distribution:
    """PyMC's distribution ``name`` with its ``arguments``, confined to [``lower``, ``upper``].

    ``law`` is its twin in SciPy, which knows nothing of the bounds.
    """

    name: str
    arguments: tuple[tuple[str, float], ...]
    lower: float
    upper: float
    law: Any = field(compare=False, repr=False)

    @property
    def is_cut(self) -> bool:
        """Whether the bounds take anything from `law`."""
        least, most = self.law.support()
        return bool(self.lower > least or self.upper < most)

    def quantile(self, shares: Any) -> Array:
        """The values below which the prior has these ``shares`` of its mass."""
        # Far in the upper tail only the survival function keeps its digits.
        upper_tail = self.law.cdf(self.lower) > 0.5
        tail, inverse = (self.law.sf, self.law.isf) if upper_tail else (self.law.cdf, self.law.ppf)
        first, last = tail([self.lower, self.upper])
        return np.asarray(
            np.clip(inverse(first + np.asarray(shares) * (last - first)), self.lower, self.upper)
        )

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """``count`` independent draws."""
        return self.quantile(rng.random(count))

    def __str__(self) -> str:
        text = f"{self.name}({', '.join(f'{value:.4g}' for _, value in self.arguments)})"
        halved = self.name == "HalfStudentT" and (self.lower, self.upper) == (0, math.inf)
        return f"{text} on [{self.lower:g}, {self.upper:g}]" if self.is_cut and not halved else text


def _arguments(name: str, text: str) -> dict[str, float]:
    """The numbers between the brackets, by PyMC's names for them."""
    values, keywords = [], {}
    for part in filter(str.strip, text.split(",")):
        keyword = _KEYWORD.fullmatch(part)
        number = float(parse(keyword[2] if keyword else part, ())({}))
        if not math.isfinite(number):
            raise InputError(f"{part.strip()!r} is not a finite number.")
        if keyword and keyword[1] not in keywords:
            keywords[keyword[1]] = number
        elif keywords:
            raise InputError("Give each argument once, and those with names last.")
        else:
            values.append(number)
    if name in _BY_MOMENTS and not values and keywords.keys() == {"mu", "sigma"}:
        if min(keywords.values()) <= 0:
            raise InputError("mu and sigma must be above zero.")
        values, keywords = list(_BY_MOMENTS[name](keywords["mu"], keywords["sigma"])), {}
    wanted = signature(TWINS[name])
    try:
        bound = wanted.bind(*values, **keywords)
    except TypeError:
        raise InputError(f"Write {name}({', '.join(wanted.parameters)}), with a number for each.") from None
    bound.apply_defaults()
    return dict(bound.arguments)


def _distribution(name: str, arguments: dict[str, float], lower: float, upper: float) -> Distribution:
    from scipy import stats

    twin, *numbers = TWINS[name](**arguments)
    law = getattr(stats, twin)(*numbers)
    least, most = law.support()
    if not least < most:
        raise InputError(f"This is no distribution. Its arguments are {', '.join(arguments)}, as in PyMC.")
    if name == "TruncatedNormal":
        name, least, most = "Normal", arguments.pop("lower"), arguments.pop("upper")
    if name == "HalfStudentT":
        least = 0.0
    lower, upper = max(lower, float(least)), min(upper, float(most))
    if not max(law.cdf(upper) - law.cdf(lower), law.sf(lower) - law.sf(upper)) > 0:
        raise InputError("It has no mass between the unknown's bounds. Move the prior or the bounds.")
    return Distribution(name, tuple(arguments.items()), lower, upper, law)


def parse_prior(text: object, lower: float = -math.inf, upper: float = math.inf) -> Distribution:
    """The distribution that ``text`` names, confined to the bounds."""
    call = _CALL.fullmatch(text) if isinstance(text, str) and len(text) < 1000 else None
    if call is None:
        raise InputError('A prior is the name of a distribution with its numbers, such as "LogNormal(0, 1)".')
    name = "LogNormal" if call[1] == "Lognormal" else call[1]
    if name in ("Flat", "HalfFlat"):
        raise InputError("It is improper, and the posterior could be too. Choose a wide proper prior.")
    if name not in TWINS:
        raise InputError(f"{name!r} is not among the distributions for a prior. {suggest(name, TWINS)}")
    try:
        return _distribution(name, _arguments(name, call[2]), lower, upper)
    except (ZeroDivisionError, OverflowError):
        raise InputError("This is no distribution. Check the size and the sign of its arguments.") from None


def _suggestion(unknown: Unknown) -> str:
    """A prior that spreads over a few powers of ten about the start."""
    if unknown.lower == 0:
        return f"LogNormal({math.log(unknown.start or 1):.3g}, 2)"
    centre = unknown.start if unknown.start is not None else unknown.lower or unknown.upper or 0.0
    return f"Normal({centre:.3g}, {10 * (abs(centre) or 1):.3g})"


def priors_of(unknowns: Mapping[str, Unknown]) -> dict[str, Distribution]:
    """Each unknown's prior: that which it names, or else the uniform one between its two bounds."""
    priors, missing = {}, []
    for name, unknown in unknowns.items():
        lower, upper = unknown.bounds
        if unknown.prior is not None:
            with located(f"The prior of {name}, {unknown.prior!r:.80}"):
                priors[name] = parse_prior(unknown.prior, lower, upper)
        elif math.isfinite(upper - lower):
            priors[name] = _distribution("Uniform", {"lower": lower, "upper": upper}, lower, upper)
        else:
            missing.append(f'{name}: prior = "{_suggestion(unknown)}"')
    if missing:
        raise InputError(
            "For a posterior each unknown needs a proper prior, or both lower and upper for a uniform one. "
            f"Add them under [unknown]. For example, {'; '.join(missing)}. These only follow the starts: "
            "choose each to hold the values that are plausible in your units."
        )
    return priors

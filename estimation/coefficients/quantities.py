"""Estimates of any functions of θ and the unknowns, the parameters themselves among them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from math import ceil
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from ietdmfc.base.arrays import Array, Mask, as_probability
from ietdmfc.base.exceptions import ConvergenceWarning, InputError, NotIdentifiedError, check_choice, warn
from ietdmfc.base.expressions import Expression
from ietdmfc.base.limits import check_count
from ietdmfc.base.output.progress import reporting
from ietdmfc.base.output.tables import percent
from ietdmfc.estimation.coefficients.bootstrap import DRAWS, Mapper, bootstrap_end, in_turn
from ietdmfc.estimation.coefficients.cautions import listed, whose
from ietdmfc.estimation.coefficients.concentrated import Quantity
from ietdmfc.estimation.coefficients.maximum import Maximum
from ietdmfc.estimation.coefficients.profiles import Entry, Profile, Section
from ietdmfc.estimation.coefficients.search import SAME
from ietdmfc.estimation.likelihood.samples import Sample
from ietdmfc.estimation.results.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ietdmfc.base.output.tables import Table

INTERVALS = {"profile": "profile likelihood", "wald": "Wald", "bootstrap": "bootstrap"}


@dataclass(frozen=True, eq=False)
class Derived:
    """The `Quantity` that an ``expression`` makes of the ``parameters``."""

    expression: Expression
    parameters: tuple[str, ...]

    def __call__(self, params: Array) -> float:
        return float(self.expression(dict(zip(self.parameters, params, strict=True))))


class Request(NamedTuple):
    """A kind of interval, with all that decides its ends."""

    interval: str
    alpha: float
    draws: int
    seed: int


class Ends(NamedTuple):
    """An interval, and what went wrong on the way to it."""

    lower: float
    upper: float
    trouble: str | None = None


def _is_pole(profile: Profile, last: Section) -> bool:
    """Whether the model goes on beyond the ``last`` section of an open side, where the sign is the other."""
    maximum, near = profile.maximum, last.summit.point.params
    beyond = near + 0.01 * (near - maximum.params)
    values, coordinates = beyond[len(maximum.point.theta) :], maximum.likelihood.coordinates
    allowed = ((coordinates.lower <= values) & (values <= coordinates.upper)).all()
    return bool(allowed and profile.quantity(beyond) * last.value < 0 and maximum.likelihood.at(values))


def _traced(maximum: Maximum, quantity: Quantity, request: Request, mapper: Mapper) -> Ends:
    profile, (interval, alpha, draws, seed) = Profile(maximum, quantity), request
    critical = -float(ndtri(alpha / 2))
    (lower, below), (upper, above) = (
        bootstrap_end(profile, side, alpha, critical, draws, seed, mapper)
        if interval == "bootstrap"
        else profile.end(side, critical)
        for side in (-1, 1)
    )
    best = max((section.summit.point for section in profile.sections), key=lambda one: one.llf, default=None)
    if best is not None and best.llf > maximum.point.llf + SAME:
        where = listed(maximum.likelihood.unknown, best.values)
        higher = f"the log-likelihood is {best.llf - maximum.point.llf:.3g} higher at {where}"
        return Ends(lower, upper, f"{higher}, so the estimate is not the highest maximum. Start from there.")
    if any(last and not last.summit.settled and last.root > critical / 2 for last in (below, above)):
        return Ends(lower, upper, "the other unknowns did not settle at an end, so it may be too short.")
    for end, last in ((lower, below), (upper, above)):
        if last and np.isinf(end) and np.isfinite([lower, upper]).any() and _is_pole(profile, last):
            return Ends(lower, upper, "a denominator may be 0, so large values of either sign are accepted.")
    return Ends(lower, upper)


def _image(maximum: Maximum, quantity: Derived, position: int, ends: Ends) -> Ends | None:
    """The interval of a function of one parameter from that parameter's ``ends``, if it is monotone there."""
    centre, params = maximum.params[position], np.tile(maximum.params, (41, 1))
    near = np.clip(
        ends[:2], *(centre + np.array([-1e3, 1e3]) * (abs(centre) + 1 / maximum.effects[position]))
    )
    params[:, position] = [ends.lower, *np.linspace(near[0], near[1], 39), ends.upper]
    values = np.array([quantity(row) for row in params])
    if (values[1:] >= values[:-1]).all() or (values[1:] <= values[:-1]).all():
        return Ends(values.min(), values.max(), ends.trouble)
    return None


def _reciprocal(quantity: Quantity, params: Array) -> float:
    return float(np.divide(1, quantity(params)))


def _ends(task: tuple[Maximum, Quantity], request: Request, mapper: Mapper = in_turn) -> Ends:
    maximum, quantity = task
    with np.errstate(all="ignore"):
        if np.isfinite(estimate := quantity(maximum.params)):
            return _traced(maximum, quantity, request, mapper)
        # Dividing by an unknown at its bound of 0 leaves a finite end, which the reciprocal shows.
        ends = _traced(maximum, partial(_reciprocal, quantity), request, mapper)
        finite = float(np.divide(1, ends.upper if estimate > 0 else ends.lower))
        return Ends(min(finite, estimate), max(finite, estimate), ends.trouble)


@dataclass(frozen=True, eq=False, repr=False)
class Quantities(Result):
    """Maximum likelihood estimates of functions of θ and the unknowns.

    Standard errors are from the joint observed information, by the delta method.
    A quantity that depends on an unknown at its bound has an interval, but no standard error.
    """

    sample: Sample[Maximum]
    parameters: tuple[str, ...]
    functions: tuple[Quantity, ...]
    mapper: Mapper
    # Intervals are dear, and a fit shares those of its parameters with what is derived from it.
    known_ends: dict[tuple[int, Quantity, Request], Ends] = field(default_factory=dict, kw_only=True)

    limit_name = "bound"

    def by_agent(self, function: Callable[[Maximum], Any], missing: Any = np.nan) -> Any:
        """``function`` of each agent's maximum, or ``missing`` where there is none, on the leading axes."""
        found = {position: function(maximum) for position, maximum in self.maxima.items()}
        blank = np.full(np.shape(next(iter(found.values()))), missing)
        whole = np.array([found.get(position, blank) for position in range(len(self.sample.labels))])
        return whole.reshape(self.sample.shape + blank.shape)[()]

    @cached_property
    def _gradients(self) -> dict[Maximum, Array]:
        def gradient(maximum: Maximum, function: Quantity) -> Array:
            if isinstance(function, Entry) or maximum.failure:
                return np.eye(1, len(maximum.effects), getattr(function, "position", 0)).ravel()
            return maximum.gradient(function)

        maxima = (maximum for _, maximum in self.sample.groups)
        return {one: np.array([gradient(one, function) for function in self.functions]) for one in maxima}

    @cached_property
    def identified(self) -> Mask:
        """Which entries of `params` have a number."""
        return np.asarray(self.by_agent(lambda maximum: maximum.estimable(self._gradients[maximum]), False))

    @cached_property
    def params(self) -> Array:
        """The estimates, (..., parameter)."""
        values = self.by_agent(lambda maximum: [function(maximum.params) for function in self.functions])
        return np.where(self.identified, values, np.nan)

    def cov_params(self) -> Array:
        """The covariance of the estimates, with any unknown at a bound held there.

        Returns
        -------
        (..., parameter, parameter)
        """

        def cov(maximum: Maximum) -> Array:
            gradients = self._gradients[maximum]
            regular = maximum.estimable(gradients) & ~gradients[:, maximum.at_bound].any(axis=1)
            root = gradients @ maximum.root
            return np.where(np.outer(regular, regular), root @ root.T, np.nan)

        return np.asarray(self.by_agent(cov))

    def conf_int(
        self,
        alpha: float = 0.05,
        *,
        interval: str = "profile",
        draws: int = DRAWS,
        seed: int = 0,
        progress: bool = False,
    ) -> Array:
        """Confidence intervals at the level 1 − ``alpha``.

        Parameters
        ----------
        alpha : float
        interval : {"profile", "wald", "bootstrap"}
            ``"profile"`` holds the values that the likelihood ratio accepts. ``"wald"`` is the estimate plus
            and minus a multiple of its standard error, cut to the bounds. ``"bootstrap"`` simulates the
            critical values of the likelihood ratio; use it for a rate that was seen for a short time.
        draws, seed : int
            For ``"bootstrap"``: how many data sets are drawn at each value that is tested, and from what.
        progress : bool
            For ``"bootstrap"``: report on standard error how far the work is.

        Returns
        -------
        (..., parameter, 2)
            An end is infinite where the data rule nothing out.
        """
        check_choice("interval for a model with unknowns,", interval, INTERVALS)
        alpha = as_probability("alpha", alpha)
        request = Request(interval, alpha, 0, 0)
        if interval == "bootstrap":
            request = Request(interval, alpha, check_count("draws", draws), check_count("seed", seed, 0))
            if draws < (least := ceil(2 / alpha - 1 - 1e-9)):
                raise InputError(
                    f"A {percent(1 - alpha)} bootstrap needs at least {least} draws; got {draws}."
                )
        ends = np.full((len(self.sample.labels), len(self.parameters), 2), np.nan)
        wanted = self.identified & ~np.isnan(self.params)
        if interval == "wald":
            wald = self.params[..., None] + np.multiply.outer(self.bse, ndtri(alpha / 2) * np.array([1, -1]))
            ends = np.clip(wald, self.limits()[..., :1], self.limits()[..., 1:]).reshape(ends.shape)
            wanted, request = wanted & np.isnan(self.bse), request._replace(interval="profile")
        cells = np.argwhere(wanted.reshape(ends.shape[:2])).tolist()
        for (agent, k), found in zip(cells, self._found(cells, request, progress), strict=True):
            ends[agent, k] = found[:2]
            if found.trouble:
                where = f"{self.parameters[k]}{whose(self.sample, [agent])}"
                warn(f"In the profile likelihood of {where}, {found.trouble}", ConvergenceWarning)
        return ends.reshape(*self.sample.shape, -1, 2)

    @cached_property
    def maxima(self) -> dict[int, Maximum]:
        """Where each agent's search ended, by the agent's position."""
        return {int(positions[0]): maximum for positions, maximum in self.sample.groups}

    def _trace(self, pairs: list[tuple[int, Quantity]], request: Request, progress: bool) -> None:
        new = [pair for pair in dict.fromkeys(pairs) if (*pair, request) not in self.known_ends]
        tasks = [(self.maxima[agent], function) for agent, function in new]
        if request.interval == "bootstrap" and len(self.maxima) == 1:
            found = []
            with reporting("bootstrap intervals", len(tasks), shown=progress and bool(tasks)) as advance:
                for task in tasks:
                    found.append(_ends(task, request, self.mapper))
                    advance(1)
        else:
            found = self.mapper(partial(_ends, request=request), tasks)
        self.known_ends.update({(*pair, request): ends for pair, ends in zip(new, found, strict=True)})

    def _found(self, cells: list[list[int]], request: Request, progress: bool) -> list[Ends]:
        pairs = [(agent, self.functions[k]) for agent, k in cells]
        for agent, function in pairs:
            if isinstance(function, Derived) and len(function.expression.names) == 1:
                entry = Entry(function.parameters.index(min(function.expression.names)))
                if (agent, function, request) not in self.known_ends:
                    self._trace([(agent, entry)], request, progress)
                    own = self.known_ends[agent, entry, request]
                    if image := _image(self.maxima[agent], function, entry.position, own):
                        self.known_ends[agent, function, request] = image
        self._trace(pairs, request, progress)
        return [self.known_ends[agent, function, request] for agent, function in pairs]

    def profile(self, name: str, agent: int | str | None = None, alpha: float = 0.01) -> Table:
        """The profile log-likelihood of one quantity: the highest there is at each of its values.

        Parameters
        ----------
        name : str
        agent : int or str, optional
            In a batch, the agent's label, or its position from 0.
        alpha : float
            The values span the interval at the level 1 − ``alpha``.

        Returns
        -------
        Table
            With the columns ``value`` and ``log_likelihood``.
        """
        import pandas as pd

        from ietdmfc.base.output.tables import Table

        check_choice("parameter", name, self.parameters)
        maximum, k = self.sample.find(agent, "profile")[0], self.parameters.index(name)
        if not maximum.estimable(self._gradients[maximum])[k]:
            raise NotIdentifiedError(f"The observations do not identify {name}, so its profile is level.")
        with np.errstate(all="ignore"):
            curve = Profile(maximum, self.functions[k]).curve(
                -float(ndtri(as_probability("alpha", alpha) / 2))
            )
        frame = pd.DataFrame({"value": curve[0], "log_likelihood": curve[1]})
        return Table(frame, f"Profile log-likelihood of {name}")

    def plot_profiles(self, alpha: float = 0.05, *, agent: int | str | None = None, **options: Any) -> Figure:
        """Draw the profile likelihood of each identified quantity, with its interval.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 − ``alpha``.
        agent : int or str, optional
            In a batch, the agent's label, or its position from 0.
        **options
            As for `conf_int`.

        Returns
        -------
        Figure
        """
        from ietdmfc.estimation.coefficients.profile_plots import plot_profiles

        maximum = self.sample.find(agent, "profiles")[0]
        position = next(position for position, own in self.maxima.items() if own is maximum)
        ends = self.conf_int(alpha, **options).reshape(-1, len(self.parameters), 2)[position]
        shown = zip(self.parameters, ends, strict=True)
        curves = {
            name: (self.profile(name, agent, alpha / 5), own) for name, own in shown if not np.isnan(own[0])
        }
        if not curves:
            raise NotIdentifiedError(
                "The observations identify none of these, so there is no profile to draw."
            )
        return plot_profiles(curves, maximum.point.llf, alpha, INTERVALS[options.get("interval", "profile")])

    def caption(self, alpha: float = 0.05, **options: Any) -> str:
        """What the numbers of `table` are, and which interval it gives."""
        kind = INTERVALS[options.get("interval", "profile")]
        return f"Maximum likelihood estimates with {percent(1 - alpha)} {kind} confidence intervals"

    def notes(self) -> list[str]:
        """What a reader of `summary` must know beside the numbers."""
        fitted = [position for position, maximum in self.maxima.items() if not maximum.failure]
        known = self.identified.reshape(-1, len(self.parameters))[fitted].all()
        derived = ", or it does not exist at the estimate" if isinstance(self.functions[0], Derived) else ""
        return [] if known else [f"n/a: the observations do not identify this{derived}."]

"""The result of a fit with unknown coefficients."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtrc

from ietdmfc.base.arrays import Array, Mask, as_probability, as_vector
from ietdmfc.base.exceptions import InputError, NumericalError
from ietdmfc.base.expressions import parse
from ietdmfc.dynamics.state_space import StateSpace
from ietdmfc.estimation.coefficients.cautions import listed, whose
from ietdmfc.estimation.coefficients.maximum import Maximum
from ietdmfc.estimation.coefficients.propagation import MeanField, mean_field_moments, widened_states
from ietdmfc.estimation.coefficients.quantities import Derived, Quantities
from ietdmfc.estimation.coefficients.search import SAME
from ietdmfc.estimation.fitted_model import FittedModel
from ietdmfc.estimation.likelihood.factor import factorise
from ietdmfc.estimation.mle.fit import Fit
from ietdmfc.estimation.mle.hypotheses import HypothesisTest
from ietdmfc.estimation.mle.maximiser import Maximiser
from ietdmfc.estimation.results.checks import FALSE_ALARM, Checks, Innovations, check_innovations
from ietdmfc.estimation.results.weights import by_name
from ietdmfc.estimation.states.estimates import States, joined_states


def _innovations(maximum: Maximum, label: str | None) -> Innovations:
    evidence, readings = maximum.point.evidence, maximum.likelihood.readings
    agents = coordinates = np.zeros(evidence.rows, dtype=np.intp)
    if evidence.places is not None:
        agents, coordinates = (
            np.searchsorted(readings.edges, evidence.places[0], "right") - 1,
            evidence.places[1],
        )
    # An unknown that acts on the variances alone takes nothing out of the residuals.
    left, shares, _ = np.linalg.svd(maximum.mean_slopes, full_matrices=False)
    basis = factorise(np.hstack([evidence.factor.basis, left[:, shares > 0.1]])).basis
    return Innovations(maximum.point.errors, basis, agents, coordinates, label)


@dataclass(frozen=True, eq=False, repr=False)
class CoefficientFit(Quantities, FittedModel):
    """The maximum likelihood estimate of θ and of a scenario's unknowns. Made by `fit_observations`.

    Unless agents are pooled, every array has a leading ``agent`` axis.
    Where the search did not converge, or the data do not identify a parameter, its numbers are NaN.

    Attributes
    ----------
    parameters : tuple of str
        θ, then the unknowns.
    method : str

    Examples
    --------
    >>> import ietdmfc as mf
    >>> import pandas as pd
    >>> scenario = mf.Scenario(mf.LinearSDE(A=0, D="sigma"), unknown={"sigma": mf.Unknown(lower=0)})
    >>> table = pd.DataFrame({"t": range(5), "x": [0.0, 2.0, 0.0, -2.0, 0.0]})
    >>> result = mf.fit_observations(scenario, table, method="pooled")
    >>> result.params.round(2), result.conf_int().round(2)
    (array([2.]), array([[1.14, 4.9 ]]))
    >>> result.derive(variance="sigma^2").params.round(2)
    array([4.])
    """

    method: str

    @property
    def state_space(self) -> StateSpace:
        return self.sample.groups[0][1].point.evidence.stack

    @cached_property
    def converged(self) -> Any:
        """Whether the search ended at a maximum."""
        return self.by_agent(lambda maximum: maximum.failure is None, False)

    @cached_property
    def at_bound(self) -> Mask:
        """Which estimates lie at a bound of their unknown, (..., parameter)."""
        return np.asarray(self.by_agent(lambda maximum: maximum.at_bound & maximum.identified, False))

    @cached_property
    def llf(self) -> Any:
        """The log-likelihood at the estimate."""
        return self.by_agent(lambda maximum: np.nan if maximum.failure else maximum.point.llf)

    @cached_property
    def nobs(self) -> Any:
        """The number of scalar observations that the likelihood counts."""
        return self.by_agent(lambda maximum: maximum.point.evidence.rows, 0)

    @cached_property
    def df_model(self) -> Any:
        """The number of parameters, less the directions in which the data do not identify them."""
        return self.by_agent(lambda maximum: maximum.freedom, 0)

    @property
    def aic(self) -> Any:
        """Akaike's criterion, 2 `df_model` − 2 `llf`."""
        return 2 * self.df_model - 2 * self.llf

    @property
    def bic(self) -> Any:
        """Schwarz's criterion, log(`nobs`) `df_model` − 2 `llf`."""
        return np.log(np.maximum(self.nobs, 1)) * self.df_model - 2 * self.llf

    @property
    def constraints(self) -> tuple[str, ...]:
        """The names of the error set's constraints."""
        maximum = self.sample.groups[0][1]
        error_set, theta = maximum.likelihood.error_set, self.parameters[: len(maximum.point.theta)]
        return () if error_set is None else error_set.constraints(theta)

    @cached_property
    def active(self) -> Mask:
        """Which of the `constraints` hold θ back, (..., constraint)."""

        def active(maximum: Maximum) -> Mask:
            if maximum.failure or not self.constraints:
                return np.zeros(len(self.constraints), dtype=bool)
            return np.asarray(
                Maximiser(maximum.point.evidence, maximum.likelihood.error_set, False).active[0]
            )

        return np.asarray(self.by_agent(active, False))

    def limits(self) -> Array:
        """The bounds of each parameter, (..., parameter, 2)."""
        maximum = self.sample.groups[0][1]
        bounds = maximum.likelihood.bounds(len(maximum.point.theta))
        return np.broadcast_to(bounds, (*self.sample.shape, *bounds.shape))

    def loglike(self, params: ArrayLike | Mapping[str, float], agent: int | str | None = None) -> float:
        """The log-likelihood at any values of the parameters.

        Parameters
        ----------
        params : (parameter,) or dict
        agent : int or str, optional
            In a batch, the agent's label, or its position from 0.

        Returns
        -------
        float
        """
        maximum = self.sample.groups[0][1]
        if agent is not None or len(self.sample.labels) > 1:
            # A search that failed has a likelihood all the same.
            maximum = replace(self.sample, failed={}).find(agent, "log-likelihood")[0]
        named = by_name(params, self.parameters)
        if np.shape(named) == (1, len(self.parameters)):
            named = np.asarray(named)[0]
        values, count = as_vector("params", named, len(self.parameters)), len(maximum.point.theta)
        return maximum.likelihood.loglike(values[:count], values[count:])

    def derive(self, *definitions: str | Mapping[str, str], **named: str) -> Quantities:
        """Estimate functions of the parameters, such as a half-life.

        Parameters
        ----------
        *definitions : str or dict
            ``"NAME=EXPRESSION"``, a bare expression, or a dict of expressions by name.
        **named : str
            More expressions by name.

        Returns
        -------
        Quantities
            With ``params``, ``bse``, ``conf_int``, ``table``, ``profile`` and the plots, like this fit.
        """
        functions = definitions_of([*definitions, named], self.parameters)
        return Quantities(
            self.sample, tuple(functions), tuple(functions.values()), self.mapper, known_ends=self.known_ends
        )

    def lr_test(self, restricted: CoefficientFit | Fit) -> HypothesisTest:
        """The likelihood-ratio test of a smaller model, which must be a special case of this one.

        The p-value is from the chi-square law.
        It is too large if the smaller model puts an unknown at its bound.

        Parameters
        ----------
        restricted : CoefficientFit or Fit
            The smaller model's fit to the same observations, by the same method.

        Returns
        -------
        HypothesisTest
        """
        if not isinstance(restricted, CoefficientFit | Fit):
            raise InputError(
                f"lr_test compares two fits; got {type(restricted).__name__}. To test a value, fit "
                "scenario.at({name: value}) and give that fit."
            )
        fitted = ~np.isnan(np.ravel(self.llf))
        same = list(self.sample.labels) == list(restricted.sample.labels)
        if isinstance(restricted, CoefficientFit):
            freedom, theirs = restricted.df_model, restricted.maxima
            pairs = [
                (one.likelihood.readings, theirs[k].likelihood.readings)
                for k, one in self.maxima.items()
                if k in theirs
            ]
            same = same and all(np.array_equal(a.values, b.values, equal_nan=True) for a, b in pairs)
        else:
            freedom = restricted.sample.gather(
                lambda group: np.full(len(group.scale), group.evidence.factor.rank + group.estimate_noise)
            )
        fitted = fitted & ~np.isnan(np.ravel(restricted.llf)) if same else fitted
        if not same or (np.ravel(self.nobs) != np.ravel(restricted.nobs))[fitted].any():
            raise InputError(
                "The two likelihoods are not of the same observations. Fit one table by one method. "
                "A diffuse start uses up an observation for each state, so give both models the same start."
            )
        if not fitted.any():
            raise NumericalError("A search did not converge, so there is no likelihood ratio.")
        df = np.unique(np.ravel(self.df_model - freedom)[fitted])
        if len(df) > 1 or df[0] < 1:
            raise InputError(
                f"This fit has {' or '.join(map(str, df))} more identified parameters than the other. "
                "Call lr_test on the larger model's fit, and give it the smaller's."
            )
        if (restricted.llf > self.llf + SAME).any():
            raise InputError(
                "The smaller model fits better. Either it is no special case of this one, or this search "
                "missed the highest maximum: start it from the smaller model's estimates."
            )
        statistic = 2 * np.maximum(self.llf - restricted.llf, 0.0)
        return HypothesisTest(statistic, chdtrc(df[0], statistic), int(df[0]))

    def _fitted(self, what: str) -> dict[int, Maximum]:
        fitted = {position: maximum for position, maximum in self.maxima.items() if not maximum.failure}
        if not fitted:
            raise NumericalError(f"There is no {what}, since {next(iter(self.sample.failed.values()))}")
        return fitted

    def mean_field(self, time: float | None = None) -> MeanField:
        """A game's actual mean field, with Wald intervals that count the uncertainty of the unknowns too.

        Parameters
        ----------
        time : float, optional
            An observation time. By default each agent's last.

        Returns
        -------
        Result
        """
        names = self.state_space.mean_field_names
        if not names:
            raise InputError("Only a game has a mean field. For a function of the parameters, use derive().")
        moments = np.full((len(self.sample.labels), 1 + len(names), len(names)), np.nan)
        for position, maximum in self._fitted("mean field").items():
            moments[position] = mean_field_moments(maximum, self.pooled, time)
        return MeanField(self.sample, names, moments.reshape(self.sample.shape + moments.shape[1:]))

    def states(
        self, times: ArrayLike | None = None, *, filtered: bool = False, alpha: float = 0.05
    ) -> States:
        alpha, fitted = as_probability("alpha", alpha), self._fitted("state")
        found = {k: widened_states(one, self.pooled, times, filtered, alpha) for k, one in fitted.items()}
        return joined_states(found, self.sample, self.pooled)

    def run_checks(self, alpha: float = FALSE_ALARM) -> Checks:
        fitted = ((k, maximum) for k, maximum in self.maxima.items() if not maximum.failure)
        if self.pooled:
            parts = [_innovations(maximum, None) for _, maximum in fitted]
        else:
            parts = [_innovations(maximum, self.sample.label(k)) for k, maximum in fitted]
        return check_innovations(parts, self.sample.members, alpha)

    def notes(self) -> list[str]:
        """What a reader of `summary` must know beside the numbers."""
        count, sample, pooled = len(self.parameters), self.sample, len(self.sample.members or ())
        notes = [
            f"{int(self.nobs.sum()):,} observations"
            + (f" of {pooled:,} pooled agents." if pooled > 1 else ".")
        ]
        if len(sample.labels) == 1 and self.converged.all():
            llf, aic, bic = (value.item() for value in (self.llf, self.aic, self.bic))
            notes[0] += f" Log-likelihood {llf:.3f}, AIC {aic:.2f}, BIC {bic:.2f}."
            for rival in sample.groups[0][1].rivals:
                where = listed(self.parameters, rival.params)
                notes.append(f"Another maximum, with log-likelihood {rival.point.llf:.3f}: {where}.")
        for name, agents in zip(self.parameters, self.at_bound.reshape(-1, count).T, strict=True):
            if agents.any():
                notes.append(
                    f"{name} is at its bound{whose(sample, np.flatnonzero(agents).tolist())}. Its interval "
                    "is one-sided, and the standard errors take it as known."
                )
        for name, agents in zip(self.constraints, self.active.reshape(len(sample.labels), -1).T, strict=True):
            if agents.any():
                notes.append(f"Active constraint{whose(sample, np.flatnonzero(agents).tolist())}: {name}.")
        return notes + super().notes()


def definitions_of(
    definitions: list[str | Mapping[str, str]], parameters: tuple[str, ...]
) -> dict[str, Derived]:
    """The functions of ``parameters`` that ``definitions`` name, as for `CoefficientFit.derive`."""
    functions: dict[str, Derived] = {}
    for definition in definitions:
        if isinstance(definition, str):
            name, _, text = definition.partition("=")
            named = text and not text.startswith("=") and not name.endswith(("<", ">", "!"))
            definition = {name.strip(): text} if named else {definition.strip(): definition}
        if not isinstance(definition, Mapping) or not all(
            isinstance(text, str) for text in definition.values()
        ):
            raise InputError(
                f'A derived quantity is text, such as "half_life=log(2)/kappa"; got {definition!r:.60}.'
            )
        for name, text in definition.items():
            if not name or name in functions:
                raise InputError(f"Each derived quantity needs a name of its own; got {name!r} for {text!r}.")
            functions[name] = Derived(parse(text, parameters), parameters)
            if not functions[name].expression.names:
                raise InputError(f"{text!r} uses none of the parameters {', '.join(parameters)}.")
    if not functions:
        raise InputError('Say what to derive, such as "half_life=log(2)/kappa".')
    return functions

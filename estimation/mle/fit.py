"""The result of a maximum likelihood fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import methodcaller
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ietdmfc.base.arrays import Array, Mask, as_probability, as_times, as_vector
from ietdmfc.base.exceptions import (
    IdentificationWarning,
    InputError,
    ModelWarning,
    NotIdentifiedError,
    warn,
)
from ietdmfc.base.limits import check_limit
from ietdmfc.base.output.rounding import with_error
from ietdmfc.base.output.tables import Table, text_column
from ietdmfc.dynamics.state_space import StateSpace
from ietdmfc.estimation.fitted_model import FittedModel
from ietdmfc.estimation.likelihood.evidence import Evidence, Functional, Likelihood, weighted_least_squares
from ietdmfc.estimation.likelihood.factor import describe
from ietdmfc.estimation.likelihood.running import prefixes
from ietdmfc.estimation.likelihood.samples import Sample
from ietdmfc.estimation.mle.hypotheses import (
    HypothesisTest,
    Region,
    check_independent,
    ratio_test,
    region_radius,
    region_root,
)
from ietdmfc.estimation.mle.linear import Linear
from ietdmfc.estimation.mle.maximiser import Maximiser
from ietdmfc.estimation.results.checks import FALSE_ALARM, Checks, check_model
from ietdmfc.estimation.results.weights import Weights, as_weights, by_name
from ietdmfc.estimation.sets.error_sets import ErrorSet
from ietdmfc.estimation.states.estimates import States
from ietdmfc.estimation.states.intervals import estimate_states

DROPPED = (
    "Some effects of the parameters differ by no more than rounding, and count as one. If they do differ, as "
    "high powers do, then the noise scale, the log-likelihood and the checks are those of a smaller model: "
    "centre and scale the terms."
)
_METHODS = {
    "mle": "Maximum likelihood",
    "wls": "Maximum likelihood by weighted least squares",
    "pooled": "Maximum likelihood from all agents together",
}


def _estimable(result: Linear) -> Linear:
    """``result``, unless it holds no number at all. A gap in it is named in a warning."""
    known = result.identified.reshape(-1, len(result.parameters))
    names = ", ".join(name for name, seen in zip(result.parameters, known.T, strict=True) if not seen.all())
    if not known.any():
        raise NotIdentifiedError(
            f"The observations do not identify {names}. Observe for longer; estimable() lists what they do."
        )
    if known.all(axis=1).sum() + len(result.sample.failed) < len(known):
        warn(f"The observations do not identify {names}, which is left as NaN.", IdentificationWarning)
    return result


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Linear, FittedModel):
    """The maximum likelihood estimate of θ for one agent or a batch. Made by `fit`.

    Attributes
    ----------
    parameters : tuple of str
    method : str
    error_set : ErrorSet or None
        The set that the estimate is confined to.

    Examples
    --------
    >>> import ietdmfc as mf
    >>> model = mf.LinearSDE(A=0, K=1, D=1).transitions([0, 1, 4])
    >>> result = mf.fit(model, [0.0, 1.5, 8.0])
    >>> result.params.round(2), result.bse.round(2), result.conf_int().round(2)
    (array([2.]), array([0.5]), array([[1.02, 2.98]]))
    """

    method: str
    error_set: ErrorSet | None

    @property
    def state_space(self) -> StateSpace:
        return self.sample.groups[0][1].evidence.model

    @cached_property
    def llf(self) -> Array:
        """The log-likelihood (24) at the estimate, given the first observation.

        With an estimated noise scale it is maximised over that too, with no degrees-of-freedom correction.
        """
        return self.sample.gather(lambda maximiser: maximiser.llf)

    @property
    def noise_scale(self) -> Array:
        """The factor on D: 1, unless it was estimated."""
        return self.sample.gather(lambda maximiser: maximiser.scale.copy())

    @property
    def nobs(self) -> Any:
        """The number of scalar observations that the likelihood counts."""
        return self.sample.gather(lambda maximiser: np.full(len(maximiser.scale), maximiser.evidence.rows))

    @property
    def constraints(self) -> tuple[str, ...]:
        """The names of the error set's constraints."""
        return () if self.error_set is None else self.error_set.constraints(self.parameters)

    @cached_property
    def active(self) -> Mask:
        """Which of the `constraints` hold the estimate back, (..., constraint)."""
        return self.sample.gather(lambda maximiser: maximiser.active)

    def linear(self, weights: Weights, offset: ArrayLike = 0.0, names: Sequence[str] | None = None) -> Linear:
        """The estimate of ``offset + weights @ θ``.

        Parameters
        ----------
        weights : str, list of str, dict, (parameter,) or (k, parameter)
            Names of parameters, weights by name, or a row of weights for each quantity.
        offset : float or (k,)
        names : list of str, optional
            What tables call the quantities. By default their formulas.

        Returns
        -------
        Linear
            With ``params``, ``bse``, ``conf_int``, ``table`` and ``plot_intervals``, like this fit.
        """
        matrix = as_weights(weights, self.parameters)
        functional = Functional(matrix, as_vector("offset", offset, len(matrix))[None])
        if names is not None and (isinstance(names, str) or len(names) != len(matrix)):
            raise InputError(f"names must be a list of {len(matrix)}, one for each row of weights.")
        labels = [describe(row, self.parameters) for row in matrix] if names is None else names
        return _estimable(Linear(self.sample, tuple(map(str, labels)), functional.always))

    def estimable(self) -> Linear:
        """All that the observations identify: single parameters where possible, else combinations.

        Returns
        -------
        Linear
            With ``params``, ``bse``, ``conf_int``, ``table`` and ``plot_intervals``, like this fit.
        """
        factors = [maximiser.evidence.factor for _, maximiser in self.sample.groups]
        alone = np.eye(len(self.parameters))[np.any([factor.identified for factor in factors], axis=0)]
        rows = np.vstack([alone, *(factor.combinations() for factor in factors)])
        rows = rows[np.sort(np.unique(rows, axis=0, return_index=True)[1])]
        check_limit(
            "parameters", len(rows), "Each agent identifies its own combination. Fit them one by one."
        )
        names = tuple(describe(row, self.parameters) for row in rows)
        return Linear(self.sample, names, Functional(rows, np.zeros((1, len(rows)))).always)

    def mean_field(self, time: float | None = None) -> Linear:
        """The estimate (44) of a game's actual mean field.

        Only a model made with ``finite=`` counts the noise of a finite population's own mean field.

        Parameters
        ----------
        time : float, optional
            An observation time. By default each agent's last.

        Returns
        -------
        Linear
            With ``params``, ``bse``, ``conf_int``, ``table`` and ``plot_intervals``, like this fit.
        """
        result = _estimable(self.mean_field_of(self.sample, time))
        if self.pooled and not self.state_space.population:
            warn(
                "A pooled interval holds the mean field of infinitely many agents. That of a finite "
                "population has noise of its own, which pooling does not shrink, and is covered less often. "
                "Give finite= for the exact interval.",
                ModelWarning,
            )
        return result

    def mean_field_of(self, sample: Sample[Maximiser], time: float | None) -> Linear:
        """The mean field of ``sample``, with NaN and no warning where it is not identified."""
        names = sample.groups[0][1].evidence.model.mean_field_names
        return Linear(sample, names, methodcaller("mean_field", time))

    def states(
        self, times: ArrayLike | None = None, *, filtered: bool = False, alpha: float = 0.05
    ) -> States:
        scales = self.noise_scale if self.sample.groups[0][1].estimate_noise else None
        return estimate_states(self.sample, scales, Linear, times, filtered, alpha)

    def _likelihood(self, evidence: Evidence, what: str) -> Likelihood:
        if not isinstance(evidence, Likelihood):
            raise InputError(f'A pooled fit has no {what}. Fit the agents with method="mle" for that.')
        return evidence

    def running(self, times: ArrayLike | None = None, *, mean_field: bool = False) -> Linear:
        """The estimate from the observations up to each of several times.

        Parameters
        ----------
        times : (time,), optional
            Observation times. By default every one after the first.
        mean_field : bool
            Estimate the mean field at each of those times instead of θ.

        Returns
        -------
        Linear
            Its arrays have a ``time`` axis before the parameters, and are NaN until those are identified.
        """
        wholes = [self._likelihood(group.evidence, "running estimate") for _, group in self.sample.groups]
        model = wholes[0].model
        if not all(np.array_equal(whole.model.times, model.times) for whole in wholes):
            raise InputError("A running estimate needs agents with the same times. Fit them one at a time.")
        lasts = list(range(1, len(model.times))) if times is None else [*map(model.index_of, as_times(times))]
        size = sum(len(whole.statistic) for whole in wholes) * len(lasts) * len(self.parameters)
        check_limit("numbers in one array", 2 * size, "Give fewer times, or fit fewer agents.")
        groups = [
            (positions * len(lasts) + k, replace(maximiser, evidence=prefix))
            for (positions, maximiser), whole in zip(self.sample.groups, wholes, strict=True)
            for k, prefix in enumerate(prefixes(whole, lasts))
            if prefix.factor.rank and (prefix.rows > prefix.factor.rank or not maximiser.estimate_noise)
        ]
        if not groups:
            raise NotIdentifiedError("The observations up to these times identify nothing. Give later times.")
        shape = (*self.sample.shape, len(lasts))
        sample = replace(self.sample, groups=tuple(groups), shape=shape, times=model.times[lasts])
        return (
            self.mean_field_of(sample, None)
            if mean_field
            else Linear(sample, self.parameters, self.functional)
        )

    def _jointly(self, weights: Weights) -> Array:
        """``weights`` as independent rows, all of which some agent's observations identify."""
        matrix = as_weights(weights, self.parameters)
        check_independent(matrix)
        if not any(group.evidence.factor.estimable(matrix).all() for _, group in self.sample.groups):
            names = ", ".join(describe(row, self.parameters) for row in matrix)
            raise NotIdentifiedError(
                f"A test or a region needs all of {names} to be identified, and the observations fall short. "
                "Give weights for what estimable() lists."
            )
        return matrix

    def _test(self, weights: Weights, value: ArrayLike, wald: bool) -> HypothesisTest:
        matrix = self._jointly(weights)
        tested = self.linear(matrix)  # Warns of the agents that get NaN.
        values = as_vector("value", by_name(value, tested.parameters), len(matrix))
        outcome = self.sample.gather(lambda maximiser: ratio_test(maximiser, matrix, values, wald=wald))
        return HypothesisTest(outcome[..., 0][()], outcome[..., 1][()], len(matrix))

    def wald_test(self, weights: Weights = None, value: ArrayLike = 0.0) -> HypothesisTest:
        """Test ``weights @ θ = value`` on the unconstrained estimate, which makes the p-value exact.

        ``wald_test("private_error")`` tests "my belief was right".

        Parameters
        ----------
        weights : str, list of str, dict, (parameter,) or (k, parameter)
            Names of parameters, weights by name, or a row of weights for each quantity.
            By default all of θ.
        value : float, (k,) or dict

        Returns
        -------
        HypothesisTest
            With ``statistic``, ``pvalue`` and ``df``.
        """
        return self._test(weights, value, wald=True)

    def lr_test(self, weights: Weights = None, value: ArrayLike = 0.0) -> HypothesisTest:
        """The likelihood-ratio test of ``weights @ θ = value``, with both maxima taken over the error set.

        The p-value is exact without an error set, and approximate if the truth is near its edge.

        Parameters
        ----------
        weights : str, list of str, dict, (parameter,) or (k, parameter)
            Names of parameters, weights by name, or a row of weights for each quantity.
            By default all of θ.
        value : float, (k,) or dict

        Returns
        -------
        HypothesisTest
            With ``statistic``, ``pvalue`` and ``df``.
        """
        return self._test(weights, value, wald=False)

    def conf_region(self, alpha: float = 0.05, weights: Weights = None) -> Region:
        """The joint confidence region for θ or for ``weights @ θ``.

        Parameters
        ----------
        alpha : float
            The region has the level 1 − ``alpha``.
        weights : str, list of str, dict, (parameter,) or (k, parameter)
            Names of parameters, weights by name, or a row of weights for each quantity.
            By default all of θ.

        Returns
        -------
        Region
            An ellipsoid about the unconstrained estimate.
        """
        alpha, matrix = as_probability("alpha", alpha), self._jointly(weights)
        part = self.linear(matrix)
        radius = self.sample.gather(lambda maximiser: region_radius(maximiser, len(matrix), alpha))
        root = self.sample.gather(lambda maximiser: region_root(maximiser, matrix))
        return Region(part.parameters, part.unconstrained, part.cov_params(), radius, root)

    def _agent(self, agent: int | str | None, what: str) -> tuple[Maximiser, Likelihood, slice]:
        maximiser, k = self.sample.find(agent, what)
        return maximiser, self._likelihood(maximiser.evidence, what), slice(k, k + 1)

    def innovations(self, agent: int | str | None = None) -> Array:
        """One agent's standardised innovations at the estimate.

        Parameters
        ----------
        agent : int or str, optional
            In a batch, the agent's label, or its position from 0.

        Returns
        -------
        (step, state)
            NaN where no reading counts.
        """
        maximiser, likelihood, which = self._agent(agent, "innovations")
        rows = likelihood.response(which)[0] - likelihood.design.matrix @ maximiser.theta[which][0]
        innovations = np.full(likelihood.design.counted.shape, np.nan)
        innovations[likelihood.design.places] = rows / (maximiser.scale[which].item() or 1.0)
        # Without a sensor or an initial law, the likelihood is given the whole first row.
        given_first = likelihood.model.readout is None and likelihood.model.start is None
        return innovations[1:] if given_first else innovations

    def statsmodels(self, agent: int | str | None = None) -> Any:
        """One agent's unconstrained fit as a regression in statsmodels.

        Parameters
        ----------
        agent : int or str, optional
            In a batch, the agent's label, or its position from 0.

        Returns
        -------
        statsmodels.regression.linear_model.RegressionResults
            Its scale is fixed at 1 unless the noise was estimated.
            Its ``llf`` is always that of a free scale.
        """
        maximiser, likelihood, which = self._agent(agent, "statsmodels result")
        response = likelihood.response(which)[0]
        return weighted_least_squares(likelihood.design, response, self.parameters, maximiser.estimate_noise)

    def run_checks(self, alpha: float = FALSE_ALARM, stride: int = 1) -> Checks:
        """`check` on every ``stride``-th agent, without its warning."""
        groups = [(positions, maximiser.evidence) for positions, maximiser in self.sample.groups]
        free_scale = self.sample.groups[0][1].estimate_noise
        return check_model(groups, self.sample.label, free_scale, alpha, stride)

    def table(self, alpha: float = 0.05, **options: Any) -> Table:
        # The docstring is inherited. With nothing to estimate, the likelihood is all that there is to show.
        if self.parameters:
            return super().table(alpha, **options)
        import pandas as pd

        columns = {
            "agent": text_column(self.sample.labels),
            "observations": self.nobs,
            "log_likelihood": self.llf,
        }
        return Table(pd.DataFrame(columns), "The likelihood of the readings")

    def notes(self) -> list[str]:
        first = self.sample.groups[0][1]
        where = "" if self.error_set is None else ", over the error set"
        method = _METHODS[self.method] if self.parameters else "The model has no parameter to estimate"
        notes = [f"{method}{where}; {int(self.nobs.sum()):,} observations."]
        if self.sample.single:
            notes[0] += f" Log-likelihood {self.llf:.2f}."
        if first.estimate_noise:
            scale = f" at {self.noise_scale:.4g}" if self.sample.single else " for each agent"
            noises = first.evidence.model.noise_names
            notes.append(f"The factor on {noises} is estimated{scale}, and the intervals use Student's t.")
        for name, count in zip(
            self.constraints, self.active.reshape(len(self.sample.labels), -1).sum(0), strict=True
        ):
            if count:
                notes.append(
                    f"Active constraint: {name}" + ("." if self.sample.single else f" ({count:,} agents).")
                )
        if self.sample.single and not self.identified.all():
            part = self.estimable()
            rows = zip(part.parameters, part.params, part.bse, strict=True)
            notes += [f"Estimable: {name} = {with_error(value, error)}." for name, value, error in rows]
        if any(maximiser.evidence.factor.dropped for _, maximiser in self.sample.groups):
            notes.append(DROPPED)
        return notes + super().notes()


def maximise(sample: Sample[Evidence], method: str, error_set: ErrorSet | None, estimate_noise: bool) -> Fit:
    """The fit of a usable ``sample``, with no warnings."""
    count = len(sample.parameters)
    identity = Functional(np.eye(count), np.zeros((1, count)))
    maximisers = sample.map(lambda evidence: Maximiser(evidence, error_set, estimate_noise))
    return Fit(maximisers, sample.parameters, identity.always, method, error_set)

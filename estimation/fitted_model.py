"""What the fit of a whole model offers beside its estimates: its likelihood, its checks and its states."""

from __future__ import annotations

from abc import abstractmethod
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from ietdmfc.base.arrays import as_probability
from ietdmfc.base.exceptions import ModelWarning, warn
from ietdmfc.dynamics.state_space import StateSpace
from ietdmfc.estimation.results.checks import FALSE_ALARM, Checks
from ietdmfc.estimation.results.result import Result
from ietdmfc.estimation.states.estimates import States

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class FittedModel(Result):
    """The estimates of all of a model's parameters, by maximum likelihood or as a posterior.

    Attributes
    ----------
    method : str
        The name that `fit` takes for it.
    """

    method: str

    @property
    def pooled(self) -> bool:
        """Whether this is the one fit of all agents together."""
        return self.method.startswith("pooled")

    @property
    @abstractmethod
    def state_space(self) -> StateSpace:
        """The law of some agent's path, which shows what kind of model was fitted."""

    @property
    @abstractmethod
    def llf(self) -> Any:
        """The log-likelihood at the estimate."""

    @property
    @abstractmethod
    def nobs(self) -> Any:
        """The number of scalar observations that the likelihood counts."""

    @abstractmethod
    def mean_field(self, time: float | None = None) -> Result:
        """A game's actual mean field at an observation time, by default each agent's last."""

    @abstractmethod
    def states(
        self, times: ArrayLike | None = None, *, filtered: bool = False, alpha: float = 0.05
    ) -> States:
        """The state behind the readings, with intervals that count the uncertainty of all the parameters.

        Parameters
        ----------
        times : (time,), optional
            By default each agent's own. Others interpolate between the readings, or forecast after them.
        filtered : bool
            Use only the readings up to each time, for θ too, and then without its prior or the error set.
            Any unknowns are still estimated from all readings.
        alpha : float
            The intervals have the level 1 − ``alpha``.

        Returns
        -------
        States
            With ``times``, ``mean``, ``std_error``, ``lower``, ``upper``, ``table()`` and ``plot()``.

        Examples
        --------
        >>> import ietdmfc as mf
        >>> model = mf.LinearSDE(A=0, K=1, D=1).transitions([0, 1, 4])
        >>> mf.fit(model, [0.0, 1.5, 8.0]).states([5]).mean.round(2)
        array([[10.]])
        """

    @abstractmethod
    def run_checks(self, alpha: float = FALSE_ALARM) -> Checks:
        """`check`, without its warning."""

    def check(self, alpha: float = FALSE_ALARM) -> Checks:
        """Test the model against the residuals of all agents, and warn if they reject it.

        For a posterior too, the residuals are those at the maximum of the likelihood.

        Parameters
        ----------
        alpha : float
            The false-alarm rate of all tests together, however many agents there are.
            Fitting unknowns makes the true rate lower.

        Returns
        -------
        Checks
            With ``rejected``, ``verdict``, ``pvalues`` and ``table()``.
        """
        checks = self.run_checks(as_probability("alpha", alpha))
        if checks.rejected:
            warn(checks.verdict, ModelWarning)
        return checks

    def plot_diagnostics(self) -> Figure:
        """Draw the residuals of `check` in order, against the normal law, and their autocorrelation.

        Returns
        -------
        Figure
        """
        from ietdmfc.estimation.results.result_plots import plot_checks

        return plot_checks(self.run_checks())

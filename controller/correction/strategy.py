"""What every agent does at a modification."""

from dataclasses import dataclass, field

from ietdmfc.base.arrays import as_probability, as_vector
from ietdmfc.base.exceptions import InputError, ModelWarning, check_choice, warn
from ietdmfc.base.limits import check_count
from ietdmfc.controller.correction.gate import Gate
from ietdmfc.controller.correction.interval_factors import Calibration, CoverageStudy, read_calibration
from ietdmfc.dynamics.game.model import Game
from ietdmfc.estimation.estimators import Estimator
from ietdmfc.estimation.sets.error_sets import ErrorSet

ESTIMATORS = ("mle", "wls", "bayes", "carry")
# The outcomes of an attempt to modify.
MODIFIED, UNIDENTIFIED, IMPRECISE = "modified", "unidentified", "imprecise"


@dataclass(frozen=True, eq=False)
class Strategy:
    """What every agent does at a modification. ``agents`` is the size of the population, if it is known."""

    game: Game
    estimator: str | Estimator = "mle"
    error_set: ErrorSet | None = None
    gate: Gate | None = None
    agents: int | None = None
    level: float = 0.95
    calibration: Calibration = field(init=False)

    def __post_init__(self) -> None:
        if not callable(self.estimator):
            check_choice("estimator", self.estimator, ESTIMATORS)
        if self.estimator == "bayes" and self.error_set is None:
            raise InputError('The estimator "bayes" needs an error set to confine its prior to. Give one.')
        if not isinstance(self.gate, Gate | None):
            raise InputError(f"gate must be a Gate, such as Gate(std_error=0.5); got {self.gate!r:.80}.")
        if self.agents is not None:
            check_count("agents", self.agents)
        as_probability("level", self.level)
        if self.gate is not None and self.gate.std_error is not None:
            as_vector("The gate's std_error", self.gate.std_error, self.game.dimension)
        object.__setattr__(self, "calibration", self._calibration())

    def _calibration(self) -> Calibration:
        source = None if self.gate is None else self.gate.calibration
        if not isinstance(source, CoverageStudy):
            return Calibration(1.0 if source is None else float(source))
        if self.estimator != "carry":
            return read_calibration(source, self.game, self.level, self.agents)
        warn(
            "The coverage study is not used: it calibrates estimates from one segment alone. The intervals "
            'of "carry" are exact if the agent is told the number of agents.',
            ModelWarning,
        )
        return Calibration()

    @property
    def linear(self) -> bool:
        """Whether the estimate is a linear function of the path."""
        return self.estimator in ("wls", "carry") or (self.estimator == "mle" and self.error_set is None)

    @property
    def share(self) -> float:
        """1/N, or 0 in the limit."""
        return 0.0 if self.agents is None else 1 / self.agents

    @property
    def calibrated(self) -> bool:
        """Whether a calibration was given. It is a factor on the limit's intervals, except with "carry"."""
        return self.gate is not None and self.gate.calibration is not None

    @property
    def states_exact(self) -> bool:
        """Whether agents state the exact standard error, before any calibration, or that for N → ∞."""
        return self.estimator == "carry" or (self.agents is not None and not self.calibrated)

    @property
    def patient(self) -> bool:
        """Whether a modification that cannot be made is tried again at the next observation."""
        return self.gate is not None

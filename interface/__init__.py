"""Belief-error estimation, inference diagnostics and IET-DMFC control for linear-quadratic mean field games.

The names here are the public interface. Each is imported when first used, so the command line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ietdmfc.controller.agent import Agent
    from ietdmfc.controller.forecast import Forecast
    from ietdmfc.controller.gate import Gate
    from ietdmfc.controller.runs import Run
    from ietdmfc.controller.schedule import Schedule
    from ietdmfc.diagnostics.conditions import Condition
    from ietdmfc.diagnostics.engine import MonteCarlo, monte_carlo
    from ietdmfc.diagnostics.precision import Precision
    from ietdmfc.dynamics.errors import (
        DataWarning,
        ErrorSetWarning,
        IdentificationWarning,
        IetdmfcError,
        IetdmfcWarning,
        InputError,
        LimitError,
        ModelWarning,
        NotIdentifiedError,
        NumericalError,
        RiccatiEscapeError,
        SamplerWarning,
        ScheduleWarning,
    )
    from ietdmfc.dynamics.game import Game
    from ietdmfc.dynamics.population import Population
    from ietdmfc.dynamics.sde import LinearSDE
    from ietdmfc.dynamics.transitions import GaussianTransitions
    from ietdmfc.estimation.bayes import GaussianPrior, Posterior
    from ietdmfc.estimation.error_sets import Ball, Box, Ellipsoid, ErrorSet, Polytope
    from ietdmfc.estimation.estimators import Estimator, Method
    from ietdmfc.estimation.fitting import fit
    from ietdmfc.estimation.mle import Fit
    from ietdmfc.estimation.tables import Table
    from ietdmfc.fits import fit_observations
    from ietdmfc.observations import Observations, read_observations
    from ietdmfc.replications import summarize
    from ietdmfc.scenarios import load_scenario
    from ietdmfc.studies.calibration import calibration_study
    from ietdmfc.studies.compare import compare_study
    from ietdmfc.studies.consistency import consistency_study
    from ietdmfc.studies.control import forecast, plan, run
    from ietdmfc.studies.control_study import control_study
    from ietdmfc.studies.coverage import coverage_study
    from ietdmfc.studies.design import precision
    from ietdmfc.studies.normality import normality_study
    from ietdmfc.studies.scenario import Scenario, example
    from ietdmfc.studies.simulation import simulate
    from ietdmfc.studies.study import Study, load_study

_HOMES = {
    "controller.agent": ("Agent",),
    "controller.gate": ("Gate",),
    "controller.forecast": ("Forecast",),
    "controller.runs": ("Run",),
    "controller.schedule": ("Schedule",),
    "diagnostics.conditions": ("Condition",),
    "diagnostics.engine": ("MonteCarlo", "monte_carlo"),
    "diagnostics.precision": ("Precision",),
    "dynamics.errors": (
        "DataWarning",
        "ErrorSetWarning",
        "IdentificationWarning",
        "IetdmfcError",
        "IetdmfcWarning",
        "InputError",
        "LimitError",
        "ModelWarning",
        "NotIdentifiedError",
        "NumericalError",
        "RiccatiEscapeError",
        "SamplerWarning",
        "ScheduleWarning",
    ),
    "dynamics.game": ("Game",),
    "dynamics.population": ("Population",),
    "dynamics.sde": ("LinearSDE",),
    "dynamics.transitions": ("GaussianTransitions",),
    "estimation.bayes": ("GaussianPrior", "Posterior"),
    "estimation.error_sets": ("Ball", "Box", "Ellipsoid", "ErrorSet", "Polytope"),
    "estimation.estimators": ("Estimator", "Method"),
    "estimation.fitting": ("fit",),
    "estimation.mle": ("Fit",),
    "estimation.tables": ("Table",),
    "fits": ("fit_observations",),
    "observations": ("Observations", "read_observations"),
    "replications": ("summarize",),
    "scenarios": ("load_scenario",),
    "studies.calibration": ("calibration_study",),
    "studies.compare": ("compare_study",),
    "studies.consistency": ("consistency_study",),
    "studies.control": ("forecast", "plan", "run"),
    "studies.control_study": ("control_study",),
    "studies.coverage": ("coverage_study",),
    "studies.design": ("precision",),
    "studies.normality": ("normality_study",),
    "studies.scenario": ("Scenario", "example"),
    "studies.simulation": ("simulate",),
    "studies.study": ("Study", "load_study"),
}

__all__ = [
    "Agent",
    "Ball",
    "Box",
    "Condition",
    "DataWarning",
    "Ellipsoid",
    "ErrorSet",
    "ErrorSetWarning",
    "Estimator",
    "Fit",
    "Forecast",
    "Game",
    "Gate",
    "GaussianPrior",
    "GaussianTransitions",
    "IdentificationWarning",
    "IetdmfcError",
    "IetdmfcWarning",
    "InputError",
    "LimitError",
    "LinearSDE",
    "Method",
    "ModelWarning",
    "MonteCarlo",
    "NotIdentifiedError",
    "NumericalError",
    "Observations",
    "Polytope",
    "Population",
    "Posterior",
    "Precision",
    "RiccatiEscapeError",
    "Run",
    "SamplerWarning",
    "Scenario",
    "Schedule",
    "ScheduleWarning",
    "Study",
    "Table",
    "calibration_study",
    "compare_study",
    "consistency_study",
    "control_study",
    "coverage_study",
    "example",
    "fit",
    "fit_observations",
    "forecast",
    "load_scenario",
    "load_study",
    "monte_carlo",
    "normality_study",
    "plan",
    "precision",
    "read_observations",
    "run",
    "simulate",
    "summarize",
]

if TYPE_CHECKING:
    __version__: str
else:

    def __getattr__(name: str) -> object:
        if name == "__version__":
            return import_module("importlib.metadata").version(__name__)
        for module, names in _HOMES.items():
            if name in names:
                globals()[name] = getattr(import_module(f"{__name__}.{module}"), name)
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

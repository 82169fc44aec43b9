"""The identities of what lies beneath ``diagnostics``, and of the public functions.

Classes in ``diagnostics`` and above declare their own, with `identity` as a decorator.
"""

from types import FunctionType
from typing import Any

import numpy as np

from ietdmfc.base.expressions import Expression
from ietdmfc.diagnostics.parallel.identities import identity
from ietdmfc.dynamics.formulas import Formula
from ietdmfc.dynamics.game.model import Game
from ietdmfc.dynamics.game.population import Population
from ietdmfc.dynamics.initial import Initial, InitialFormulas
from ietdmfc.dynamics.sde import LinearSDE
from ietdmfc.dynamics.sensor import Sensor, SensorFormulas
from ietdmfc.dynamics.state_space import Affine, Common, Coupling, Readout, Start, numbered
from ietdmfc.dynamics.timeline import Timeline
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.dynamics.unknown import Unknown
from ietdmfc.estimation.bayes.priors import GaussianPrior
from ietdmfc.estimation.coefficients.unknown_transitions import UnknownTransitions
from ietdmfc.estimation.estimators import Method
from ietdmfc.estimation.sets.error_sets import Ball, Box, Ellipsoid, Polytope
from ietdmfc.estimation.sets.polytopes import Frame
from ietdmfc.scenario.family import Family
from ietdmfc.scenario.scenario import Scenario
from ietdmfc.scenario.schedule import Schedule


def _transitions_view(model: GaussianTransitions) -> dict[str, Any]:
    """A finite population is stored as the number of further coordinates, since ``cov`` implies the rest."""
    own = len(model.states)
    view: dict[str, Any] = {"further": model.size - own}
    if model.states == numbered("x", own):
        view["states"] = ()
    if _is_plain_population(model):
        view |= {"population": None, "mean_field_loading": None}
    return view


def _is_plain_population(model: GaussianTransitions) -> bool:
    """Whether ``model`` is of the form that ``Game.transitions(times, finite=N)`` gives."""
    own, coupling, loading = len(model.states), model.population, model.mean_field_loading
    if coupling is None or loading is None or coupling.private_start_cov is not None:
        return False
    if not np.array_equal(loading, np.eye(own, 2 * own, own)):
        return False
    private, shared = coupling.private_cov[:, :own, :own], model.cov[:, own:, own:]
    return np.allclose(model.cov[:, :own, :own], private * (1 - 1 / coupling.agents) + shared, 1e-12, 0.0)


_CLASSES: dict[type, tuple[str, str]] = {
    Affine: ("Affine", "offset belief_gain design"),
    Common: ("Common", "parameters origin theta"),
    Readout: ("Readout", "H offset noise"),
    Start: ("Start", "mean cov diffuse"),
    Coupling: ("Coupling", "agents private_cov"),
    Game: ("Game", "A B D R T C F Q_I Q Gamma s eta Q_I_bar Q_bar Gamma_bar s_bar eta_bar"),
    LinearSDE: ("LinearSDE", "A K D b T parameters theta"),
    Population: ("Population", "agents state_mean state_cov error_mean error_cov"),
    Schedule: ("Schedule", "step modify_at"),
    Scenario: ("Scenario", "model population schedule error_set"),
    Box: ("Box", "lower upper"),
    Ball: ("Ball", "radius center"),
    Ellipsoid: ("Ellipsoid", "shape center"),
    Polytope: ("Polytope", "A b _frame"),
    Frame: ("Frame", "A b center axes"),
    GaussianPrior: ("GaussianPrior", "mean cov"),
    Method: ("Method", "name error_set interval"),
    Sensor: ("Sensor", "H offset noise"),
    Initial: ("Initial", "kind mean cov"),
    Unknown: ("Unknown", "start lower upper truth prior"),
    Expression: ("Expression", "text"),
    Formula: ("Formula", "name shape numbers entries names"),
    SensorFormulas: ("SensorFormulas", "H offset noise"),
    InitialFormulas: ("InitialFormulas", "mean cov"),
    Timeline: ("Timeline", "times edges inputs linear"),
    UnknownTransitions: ("UnknownTransitions", "family unknown times parameters dimension"),
    Family: (
        "Family",
        "model timeline unknowns driving_inputs function arguments sensor initial stationary finite pooled "
        "error_cov repeatedly",
    ),
}
for _class, (_name, _attributes) in _CLASSES.items():
    identity(_name, *_attributes.split())(_class)
identity(
    "GaussianTransitions",
    *("times", "flow", "offset", "belief_gain", "design", "cov", "parameters"),
    *("further", "mean_field", "common"),
    view=_transitions_view,
)(GaussianTransitions)

_EXECUTION = "jobs scheduler checkpoint progress"
_DIALECT = "delimiter decimal encoding header sheet"
# Public names never change, and neither do their defaults. These are the defaults that version 0.1 counted:
# how many positional ones, and which keywords. No other default of the package's counts.
_FUNCTIONS = {
    "example": (1, ""),
    "fit": (0, "method belief error_set estimate_noise labels population check"),
    "fit_observations": (0, "method belief finite"),
    "forecast": (0, "estimator modify_at gate limit"),
    "monte_carlo": (0, f"levels keep statistics block {_EXECUTION}"),
    "plan": (0, "estimator limit"),
    "precision": (1, "target"),
    "read_observations": (
        0,
        f"dimension horizon time state agent belief wide time_unit origin day_first {_DIALECT}",
    ),
    "run": (0, "estimator modify_at gate complete_information replications level keep seed"),
    "simulate": (0, "seed"),
    "summarize": (0, f"by level lower upper reference replication {_DIALECT}"),
    "Game.transitions": (0, "finite"),
    "GaussianTransitions.simulate": (0, "belief agents seed"),
    "Scenario.transitions": (2, ""),
}


def counted_defaults(function: FunctionType) -> tuple[tuple[Any, ...] | None, dict[str, Any] | None]:
    """The positional and the keyword defaults by which one of the package's functions is known."""
    count, keywords = _FUNCTIONS.get(function.__qualname__, (0, ""))
    positional = (function.__defaults__ or ())[:count]
    by_keyword = {name: (function.__kwdefaults__ or {}).get(name) for name in keywords.split()}
    return positional or None, by_keyword or None

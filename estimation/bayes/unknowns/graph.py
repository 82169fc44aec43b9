"""The posterior as a PyMC model. Importing this module imports PyMC.

The unknowns are random variables with their priors. The compiled filter enters as one operation, from the
unknowns and θ's free vector to the log-likelihood and θ.
"""

from typing import Any

import numpy as np

from ietdmfc.base.arrays import Array
from ietdmfc.estimation.bayes.compat import import_pymc
from ietdmfc.estimation.bayes.unknowns.distributions import Distribution
from ietdmfc.estimation.bayes.unknowns.target import Target, variable_name

pm = import_pymc()
import pytensor.tensor as pt  # noqa: E402
from pytensor.graph import Apply, Op  # noqa: E402

_REMEMBERED = 64


class Evaluator:
    """What the filter gives for a ``target``, which may be exchanged under a compiled model.

    It remembers the latest answers, since the sampler asks again at the point that it has just chosen.
    """

    def __init__(self, target: Target) -> None:
        self.target = target
        self._known: dict[tuple[Target, bytes], dict[str, Any]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {"target": self.target, "_known": {}}

    def _entry(self, inputs: Array) -> dict[str, Any]:
        key, count = (self.target, inputs.tobytes()), len(self.target.priors)
        if key not in self._known:
            if len(self._known) >= _REMEMBERED:
                del self._known[next(iter(self._known))]
            given = self.target.conditional(inputs[:count])
            self._known[key] = {
                "given": given,
                "outputs": self.target.outputs(given, inputs[None, count:])[0],
            }
        return self._known[key]

    def outputs(self, inputs: Array) -> Array:
        """The log-likelihood and θ, at the unknowns and θ's free vector end to end."""
        return np.array(self._entry(inputs)["outputs"])

    def jacobian(self, inputs: Array) -> Array:
        """The derivatives (output, input) of `outputs`."""
        entry, count = self._entry(inputs), len(self.target.priors)
        if "jacobian" not in entry:
            entry["jacobian"] = self.target.jacobian(inputs[:count], inputs[count:], entry["given"])
        return np.array(entry["jacobian"], order="C")


class _FilterJacobian(Op):  # type: ignore[misc]
    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator = evaluator

    def make_node(self, inputs: Any) -> Any:
        return Apply(self, [inputs], [pt.dmatrix()])

    def perform(self, node: Any, inputs: list[Array], outputs: list[list[Array]]) -> None:
        outputs[0][0] = self.evaluator.jacobian(inputs[0])


class _FilterPass(Op):  # type: ignore[misc]
    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator = evaluator

    def make_node(self, inputs: Any) -> Any:
        return Apply(self, [pt.as_tensor(inputs)], [pt.dvector()])

    def perform(self, node: Any, inputs: list[Array], outputs: list[list[Array]]) -> None:
        outputs[0][0] = self.evaluator.outputs(inputs[0])

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        return [(cotangents[0][:, None] * _FilterJacobian(self.evaluator)(inputs[0])).sum(axis=0)]

    if not hasattr(Op, "pullback"):
        # Its name before PyTensor 3.
        L_op = pullback


def prior_variable(name: str, prior: Distribution, start: float | None) -> Any:
    """The random variable for an unknown in the current model, which samples it by its place."""
    ends = [end if np.isfinite(end) else None for end in (prior.lower, prior.upper)]
    transform = pm.distributions.transforms.Interval(*ends) if ends != [None, None] else None
    options = {"default_transform": transform, "initval": start}
    # Only the whole t law has the distribution function that PyMC needs to cut it.
    law = getattr(pm, "StudentT" if prior.name == "HalfStudentT" else prior.name)
    arguments = {key: np.float64(value) for key, value in prior.arguments}
    if prior.is_cut:
        return pm.Truncated(name, law.dist(**arguments), *ends, **options)
    return law(name, **arguments, **options)


def build_model(evaluator: Evaluator, point: Array | None = None) -> Any:
    """The ``pymc.Model`` with a variable for each parameter. ``pymc.sample`` starts it at ``point``."""
    target, count = evaluator.target, len(evaluator.target.priors)
    starts = [None] * count if point is None else target.coordinates.values(point[:count])
    with pm.Model() as model:
        unknowns = [
            prior_variable(variable_name(name), prior, start)
            for (name, prior), start in zip(target.priors.items(), starts, strict=True)
        ]
        inputs = pt.stack(unknowns)
        if target.theta_names:
            inputs = pt.concatenate([inputs, pm.Flat("free", shape=len(target.theta_names))])
        outputs = _FilterPass(evaluator)(inputs)
        pm.Potential("likelihood", outputs[0])
        for k, name in enumerate(target.theta_names):
            pm.Deterministic(variable_name(name), outputs[1 + k])
    return model

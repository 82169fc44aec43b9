"""Many paths' transitions end to end, so that work on all of them needs no Python object for each."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from ietdmfc.base.arrays import Array, Index
from ietdmfc.base.exceptions import InputError
from ietdmfc.dynamics.integrators.steps import check_overflow
from ietdmfc.dynamics.state_space import Affine, Readout, Start, StateSpace
from ietdmfc.dynamics.transitions import GaussianTransitions

_PER_STEP = ("flow", "offset", "belief_gain", "design", "cov")


@dataclass(frozen=True, eq=False)
class Stack(StateSpace):
    """The fields of `GaussianTransitions`, joined over paths along their ``time`` or ``step`` axis.

    The mean and covariance of ``start``, and ``common.theta``, may have a leading ``path`` axis.

    Attributes
    ----------
    edges : (path + 1,)
        Path k has the times ``edges[k]:edges[k + 1]``, and the steps ``edges[k] - k:edges[k + 1] - k - 1``.
    """

    edges: Index = field(kw_only=True, repr=False)

    @property
    def paths(self) -> int:
        """The number of paths."""
        return len(self.edges) - 1

    @classmethod
    def of(cls, models: Sequence[GaussianTransitions]) -> Stack:
        """Join the transitions of one model at different times."""
        first = models[0]
        fields = {name: getattr(first, name) for name in StateSpace.__dataclass_fields__}
        edges = np.cumsum([0, *(len(model.times) for model in models)])
        if len(models) == 1:
            return cls(**fields, edges=edges)
        if len({outline_of(model) for model in models}) > 1:
            raise InputError("These transitions differ in their parameters, state or sensor. Use one model.")
        for name in ("times", *_PER_STEP):
            fields[name] = np.concatenate([getattr(model, name) for model in models])
        if first.readout is not None:
            fields["readout"] = Readout(*_join(np.concatenate, (model.readout for model in models)))
        if first.start is not None:
            starts = [model.full_start() for model in models]
            mean = Affine(*_join(np.stack, (start.mean for start in starts)))
            fields["start"] = Start(mean, np.stack([start.cov for start in starts]), first.start.diffuse)
        if first.mean_field is not None:
            fields["mean_field"] = Affine(*_join(np.concatenate, (model.mean_field for model in models)))
        if first.common is not None:
            thetas = (model.common and model.common.theta for model in models)
            fields["common"] = first.common._replace(theta=Affine(*_join(np.stack, thetas)))
        if first.population is not None:
            private = [model.population.private_cov for model in models if model.population]
            fields["population"] = first.population._replace(private_cov=np.concatenate(private))
        return cls(**fields, edges=edges)

    def split(self) -> list[GaussianTransitions]:
        """The transitions of each path, as views of these arrays."""
        starts, ends = np.delete(self.times, self.edges[1:] - 1), np.delete(self.times, self.edges[:-1])
        for name in _PER_STEP:
            check_overflow(getattr(self, name), starts, ends)
            getattr(self, name).flags.writeable = False
        return [self._path(k, *span) for k, span in enumerate(pairwise(self.edges.tolist()))]

    def _path(self, k: int, first: int, last: int) -> GaussianTransitions:
        times, steps = slice(first, last), slice(first - k, last - k - 1)
        # The constructor would check each path's arrays again, at more than the cost of fitting it.
        model = object.__new__(GaussianTransitions)
        fields = vars(model)
        fields.update({name: getattr(self, name) for name in StateSpace.__dataclass_fields__})
        fields.update({name: fields[name][steps] for name in _PER_STEP}, times=self.times[times])
        if self.readout is not None:
            fields["readout"] = Readout(*(part[times] for part in self.readout))
        if self.start is not None:
            cov = self.start.cov[k] if self.start.cov.ndim == 3 else self.start.cov
            fields["start"] = Start(_of_path(self.start.mean, k), cov, self.start.diffuse)
        if self.mean_field is not None:
            fields["mean_field"] = Affine(*(part[times] for part in self.mean_field))
        if self.common is not None:
            fields["common"] = self.common._replace(theta=_of_path(self.common.theta, k))
        if self.population is not None:
            fields["population"] = self.population._replace(private_cov=self.population.private_cov[steps])
        return model

    def pooled(self) -> Stack:
        """The same paths in the parameters that all agents share."""
        if self.common is None:
            return self
        theta, lengths = self.common.theta, np.diff(self.edges)
        paths = np.arange(self.paths)
        at_steps, at_times = np.repeat(paths, lengths - 1), np.repeat(paths, lengths)
        return self._in_common(_of_path(theta, at_steps), _of_path(theta, at_times))


def outline_of(model: StateSpace) -> tuple[object, ...]:
    """What transitions must agree in to be stacked."""
    noises = model.readout and model.readout.noise.shape[1:]
    diffuse = model.start and model.start.diffuse.tobytes()
    optional = (model.mean_field is None, model.common is None, model.population and model.population.agents)
    return model.parameters, model.states, model.belief_gain.shape[1:], noises, diffuse, optional


def _join(join: Callable[[Any], Array], records: Iterable[Any]) -> list[Array]:
    return [join(parts) for parts in zip(*records, strict=True)]


def _of_path(function: Affine, which: int | Index) -> Affine:
    """``function`` for some paths. A part that has no leading ``path`` axis serves all."""
    parts = zip(function, (1, 2, 2), strict=True)
    return Affine(*(part[which] if part.ndim > axes else part for part, axes in parts))

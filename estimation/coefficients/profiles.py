"""The profile likelihood of one quantity: the highest likelihood at each of its values."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ietdmfc.base.arrays import Array
from ietdmfc.estimation.coefficients.ascent import Summit, climb
from ietdmfc.estimation.coefficients.concentrated import Concentrated, Pull, Quantity
from ietdmfc.estimation.coefficients.maximum import Maximum

# An end is interpolated once the root of the likelihood ratio is this near to its critical value.
NEAR = 0.01
TOLERANCE = 1e-4
# A bounded unknown's interval is open if it goes this many powers of e, and any other's after so many steps.
FARTHEST_PLACE, FARTHEST = 10.0, 1e5
# A pull's slack is this share of its distance from the estimate.
SLACK = 1 / 30


def crosses_pole(quantity: Quantity, first: Array, last: Array) -> bool:
    """Whether ``quantity`` jumps from one infinity to the other between two values of the parameters."""
    values = np.array([quantity(params) for params in np.linspace(first, last, 24)])
    return bool(abs(values.argmax() - values.argmin()) == 1 and np.diff(values).all())


@dataclass(frozen=True)
class Entry:
    """The `Quantity` that is one of the parameters."""

    position: int

    def __call__(self, params: Array) -> float:
        return float(params[self.position])


class Section(NamedTuple):
    """The best fit in which the quantity is ``value``, which lies ``steps`` from its estimate.

    ``root`` is the square root of the likelihood ratio statistic, and ``slack`` that of the pull, if any.
    """

    steps: float
    value: float
    root: float
    summit: Summit
    slack: float = np.inf


@dataclass(frozen=True, eq=False)
class Profile:
    """The profile of an identified ``quantity`` about a ``maximum``. It keeps the sections that it has found.

    Distances from the estimate are in steps of about a standard error, for a bounded unknown in its place.
    """

    maximum: Maximum
    quantity: Quantity
    sections: list[Section] = field(default_factory=list)

    @cached_property
    def held(self) -> int | None:
        """The quantity's position among the unknowns, if it is one."""
        position = (
            self.quantity.position - len(self.maximum.point.theta) if isinstance(self.quantity, Entry) else -1
        )
        return position if position >= 0 else None

    @cached_property
    def estimate(self) -> float:
        """The quantity at the maximum."""
        return self.quantity(self.maximum.params)

    @cached_property
    def _step(self) -> tuple[float, Array]:
        """The size of a step, and how the places follow it if the likelihood is quadratic."""
        maximum, gradient = self.maximum, self.maximum.gradient(self.quantity)
        loadings, count = gradient @ maximum.root, len(maximum.point.theta)
        size = float(np.hypot(np.linalg.norm(loadings), np.abs(gradient * maximum.inward).sum()))
        size = size or abs(self.estimate) or 1.0
        stretch = maximum.likelihood.coordinates.stretch(maximum.summit.point.values)
        follow = (maximum.root @ loadings)[count:] / stretch / size
        if self._by_place:
            size /= stretch[self.held].item()
            return min(size, 0.5), follow * min(1, 0.5 / size)
        return size, follow

    @cached_property
    def _by_place(self) -> bool:
        maximum, k = self.maximum, self.held
        return (
            k is not None and maximum.likelihood.coordinates.bounded[k] and not maximum.summit.level[k].any()
        )

    def value(self, steps: float) -> float:
        """The value so many steps from the estimate, or the bound if that comes first."""
        coordinates, k, size = self.maximum.likelihood.coordinates, self.held, self._step[0]
        if k is None:
            return self.estimate + steps * size
        if self._by_place:
            return coordinates.value(k, self.maximum.summit.place[k] + steps * size)
        return float(np.clip(self.estimate + steps * size, coordinates.lower[k], coordinates.upper[k]))

    def steps_to(self, value: float) -> float:
        """How many steps ``value`` lies from the estimate."""
        if not self._by_place:
            return (value - self.estimate) / self._step[0]
        maximum = self.maximum
        places = maximum.likelihood.coordinates.place(np.full_like(maximum.summit.place, value))
        return float((places - maximum.summit.place)[self.held].item() / self._step[0])

    def restricted(
        self,
        likelihood: Concentrated,
        value: float,
        slack: float,
        near: Summit,
        guess: Array,
        tolerance: float = TOLERANCE,
    ) -> Summit | None:
        """The best fit to ``likelihood`` with the quantity at ``value``, from ``guess`` or ``near``."""
        coordinates, places = likelihood.coordinates, [guess.copy(), near.place.copy()]
        if self.held is None:
            likelihood = replace(likelihood, pull=Pull(self.quantity, value, slack, near.point.theta))
        else:
            for place in places:
                own = coordinates.place(np.full(len(place), value))[self.held]
                place[self.held] = np.clip(own, -700, 700) if np.isinf(own) else own
        if not np.array_equal(places[0], places[1]):
            points = [likelihood.at(coordinates.values(place)) for place in places]
            places = [places[int(np.argmax([point.height if point else -np.inf for point in points]))]]
        return climb(likelihood, places[0], near.scale, self.held, tolerance)

    def section(self, steps: float, share: float = SLACK) -> Section | None:
        """The section so many steps from the estimate. None if the model does not exist there.

        A quantity that is no unknown is pulled there, with this ``share`` of the distance as slack.
        """
        maximum, follow, value = self.maximum, self._step[1], self.value(steps)
        # Only sections nearer to the estimate are built on: one further out may have lost the ridge.
        inner = (one for one in self.sections if 0 < one.steps / steps < (1.2 if one.root < 3 else 1))
        centre = Section(0.0, self.estimate, 0.0, maximum.summit)
        near = min(inner, key=lambda one: abs(one.steps - steps), default=centre)
        move, bounded = follow * (steps - near.steps), maximum.likelihood.coordinates.bounded
        guess = near.summit.place + np.where(bounded, np.clip(move, -2, 2), move)
        slack = share * abs(value - self.estimate) or share * self._step[0]
        summit = self.restricted(maximum.likelihood, value, slack, near.summit, guess)
        if summit is None:
            return None
        if self.held is None:
            if crosses_pole(self.quantity, near.summit.point.params, summit.point.params):
                return None
            value = self.quantity(summit.point.params)
            steps = self.steps_to(value)
        root = np.sqrt(2 * max(maximum.point.llf - summit.point.llf, 0.0))
        self.sections.append(Section(steps, value, float(root), summit, slack))
        return self.sections[-1]

    def _limit(self, side: int) -> float:
        """The quantity's bound below (−1) or above (1)."""
        if self.held is None:
            return side * np.inf
        coordinates = self.maximum.likelihood.coordinates
        return float((coordinates.lower if side < 0 else coordinates.upper)[self.held])

    def _edge(self, side: int, steps: float) -> float:
        """The end of a side that is accepted as far as the model exists, which is for so many ``steps``."""
        if self._by_place and steps * self._step[0] > 2:
            # Where an unknown has long ceased to matter, only arithmetic ends the model.
            before, last = (self.section(side * own) for own in (steps - 1 / self._step[0], steps))
            if before and last and abs(last.root - before.root) < NEAR:
                return self._limit(side)
        return self.value(side * steps)

    def end(self, side: int, critical: float) -> tuple[float, Section | None]:
        """Where the root first reaches ``critical`` below (−1) or above (1), and the last section.

        If it never does, the end is the edge of what is allowed, which may be infinite.
        """
        limit, last = self._limit(side), None
        if limit == self.estimate:
            return limit, None
        farthest = FARTHEST_PLACE / self._step[0] if self._by_place else FARTHEST
        # The end lies between these numbers of steps.
        inside, outside = 0.0, np.inf
        wanted, previous, doubts = critical, (0.0, 0.0), 0
        share, stalled = SLACK, np.inf
        for _ in range(100):
            section = self.section(side * wanted, share)
            steps, root = (wanted, np.inf) if section is None else (side * section.steps, section.root)
            last = section or last
            if section is not None and root < critical:
                if steps < 0.8 * wanted:
                    # Either the profile is steep, or this is the edge of Λ or of the quantity's own range.
                    if abs(root - stalled) < NEAR * (root + 0.1):
                        is_zero = abs(section.value) < 1e-5 * self._step[0] * max(steps, 1e-2)
                        return (0.0 if is_zero else section.value), section
                    inside, share, stalled = max(inside, steps), share / 10, root
                    continue
                if wanted >= farthest or section.value == limit:
                    return limit, section
            rise = (root - previous[1]) / (steps - previous[0]) if steps != previous[0] else 0.0
            crossing = steps + (critical - root) / rise if 0 < rise < np.inf else np.inf
            if abs(root - critical) < NEAR and abs(crossing - steps) < 0.02 * steps:
                return self.value(side * crossing), section
            previous = (steps, root) if section else previous
            inside, outside = (steps, outside) if root < critical else (inside, min(steps, wanted))
            if outside - inside < (1e-4 if section is None else 1e-8) * inside:
                break
            if 0 < rise < np.inf:
                # On a steep profile the slack must be small beside the distance in which the root changes.
                share = min(share, 4 * SLACK / (rise * abs(steps)))
            doubts = doubts + 1 if root < critical and crossing > outside else 0
            if doubts == 3:
                # A long stride may have lost the ridge or left the model. Try that value again from nearby.
                self.sections[:] = [one for one in self.sections if side * one.steps <= inside]
                wanted, outside, doubts = outside, np.inf, 0
            elif outside == np.inf:
                wanted = min(crossing * wanted / steps, 5 * wanted, farthest)
            else:
                aim = crossing if inside < crossing < outside else (inside + outside) / 2
                # A pull that fell a little short will do so again.
                wanted = aim + (wanted - steps if 0 < wanted - steps < 0.5 * share * wanted else 0.0)
        return self._edge(side, inside), last

    def curve(self, critical: float, points: int = 8) -> Array:
        """Values and log-likelihoods (2, point) on both sides, out to the root ``critical``."""
        found = [(self.estimate, self.maximum.point.llf)]
        for side in (-1, 1):
            last = self.end(side, critical)[1]
            # An open side is drawn as far as a closed one could well reach.
            reach = 0.0 if last is None else min(abs(last.steps), 4 * critical)
            if last is not None and last.root > critical - NEAR:
                reach = abs(last.steps) if abs(last.steps) < 20 * critical else reach
            for steps in np.linspace(0, side * reach, points + 1)[1:] if reach else ():
                if (section := self.section(steps)) is not None:
                    found.append((section.value, section.summit.point.llf))
        return np.array(sorted(found)).T

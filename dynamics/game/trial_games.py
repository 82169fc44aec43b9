"""A game with unknowns, solved at each trial point of a search with none of a user's checks repeated."""

from collections.abc import Mapping
from copy import copy

import numpy as np

from ietdmfc.base.arrays import Array, symmetric
from ietdmfc.dynamics.formulas import as_formula, texts_in
from ietdmfc.dynamics.game.model import COEFFICIENTS, SYMMETRIC, Game, check_control_cost
from ietdmfc.dynamics.game.solution import GameCoefficients, Solution, solve_game

# A gradient moves one unknown at a time, and those in D, the sensor or the population leave the solution.
REMEMBERED = 8


class TrialGames:
    """Call it with the values of the unknowns, for the game that has them."""

    def __init__(self, game: Game) -> None:
        self.game = game
        written = {name: getattr(game, name) for name in COEFFICIENTS}
        self.formulas = [as_formula(name, value) for name, value in written.items() if texts_in(value)]
        self.solutions: dict[bytes, Solution] = {}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"solutions": {}}

    def __call__(self, values: Mapping[str, float]) -> Game:
        if not self.formulas:
            return self.game
        game = copy(self.game)
        fields = vars(game)
        for formula in self.formulas:
            value = formula(values)
            fields[formula.name] = symmetric(value) if formula.name in SYMMETRIC else value
            if formula.name == "R":
                check_control_cost(fields["R"])
        fields["solution"] = self._solution({name: fields[name] for name in COEFFICIENTS})
        return game

    def _solution(self, coefficients: dict[str, Array]) -> Solution:
        from ietdmfc.dynamics.integrators.riccati_series import solve_riccati_quickly

        key = b"".join(
            coefficients[formula.name].tobytes() for formula in self.formulas if formula.name != "D"
        )
        solution = self.solutions.pop(key, None)
        if solution is None:
            with np.errstate(all="ignore"):
                solution = solve_game(GameCoefficients(**coefficients), self.game.T, solve_riccati_quickly)
        self.solutions = dict([*list(self.solutions.items())[1 - REMEMBERED :], (key, solution)])
        return solution

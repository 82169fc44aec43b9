import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ietdmfc.base.exceptions import InputError, LimitError
from ietdmfc.scenario.schedule import Schedule


def test_the_grid_has_the_times_that_people_write():
    assert Schedule(0.02).times(2).tolist() == [float(f"{2 * k}e-2") for k in range(101)]


@pytest.mark.parametrize(
    ("step", "T", "times"),
    [
        (0.3, 1, [0, 0.3, 0.6, 0.9, 1]),
        (5, 2, [0, 2]),
        (0.1, 0.1 + 0.2, [0, 0.1, 0.2, 0.3]),
        (0.1 + 0.2, 0.6, [0, 0.3, 0.6]),
        (0.333333333333, 1, [0, 1 / 3, 2 / 3, 1]),
    ],
)
def test_only_a_real_remainder_makes_a_shorter_last_step(step, T, times):
    found = Schedule(step).times(T)
    np.testing.assert_allclose(found, times, rtol=1e-15)
    assert found[-1] == T


@given(steps=st.integers(2, 5000), step=st.floats(1, 10), power=st.integers(-12, 12), data=st.data())
def test_positions_survive_rounding_in_any_unit(steps, step, power, data):
    step *= 10.0**power
    positions = data.draw(st.lists(st.integers(1, steps - 1), unique=True, max_size=5))
    summed = np.cumsum([0] + [step] * steps)
    schedule = Schedule(step, summed[positions])
    assert len(schedule.times(summed[-1])) == steps + 1
    assert schedule.indices(summed[-1]).tolist() == sorted(positions)


@pytest.mark.parametrize(
    ("modify_at", "message"),
    [
        ([0.25], "0.25, which is not on the grid.*nearest times are 0.2 and 0.3"),
        ([0.300001], "not on the grid"),
        ([0], "strictly between 0 and T = 1"),
        ([1], "strictly between"),
        ([-0.1], "strictly between"),
        ([0.3, 0.1 + 0.2], "0.3 twice"),
        ([np.nan], "finite"),
        ([[0.1]], "list of times"),
    ],
)
def test_refusals(modify_at, message):
    with pytest.raises(InputError, match=message):
        Schedule(0.1, modify_at).indices(1)


@pytest.mark.parametrize("step", [1e-9, 5e-324])
def test_too_many_steps_are_refused(step):
    with pytest.raises(LimitError, match="Raise step"):
        Schedule(step).times(1)

from pathlib import Path

import numpy as np
import pytest
from logged import pushed_cart, scenario, write_csv
from numpy.testing import assert_allclose

from zocbf_mujoco.calibration import log_errors as module
from zocbf_mujoco.calibration.log_errors import log_errors

TIME = np.arange(20) / 10


def test_a_lighter_cart_does_worse_than_predicted_by_the_closed_form():
    path = write_csv(pushed_cart(np.concatenate([TIME, 5 + TIME]), mass=0.5))
    found = log_errors(scenario(filter__lookahead=3), path)
    assert_allclose(found.ahead, [0.1, 0.2, 0.3])
    assert (found.constraints, found.owners) == (("wall",), ("wall",))
    assert (found.errors.shape, found.errors.dtype) == ((38, 3, 1), np.float32)
    # The acceleration is 4 where the model has 2, and no window reaches over the gap.
    expected = np.where(np.arange(19)[:, None] + [1, 2, 3] < 20, found.ahead**2, np.nan)
    assert_allclose(found.errors[:, :, 0], np.tile(expected, (2, 1)), atol=1e-6)


def test_it_looks_as_far_as_the_backup_and_the_delay_and_follows_the_inputs():
    force = np.random.default_rng(0).uniform(-5, 5, 20)
    acting = np.append(0, force[:-1])
    speed = np.append(0, 0.1 * acting.cumsum()[:-1])
    position = np.append(0, (0.1 * speed + 0.005 * acting).cumsum()[:-1])
    path = write_csv({"time": TIME, "slide": position, "slide_vel": speed, "force": force})
    backup = {"use": "brake_force", "time_constant": 0.1, "horizon": 0.7}
    found = log_errors(scenario(filter__backup=backup, filter__delay=1), path)
    assert found.ahead[-1] == pytest.approx(0.8)
    assert np.nanmax(abs(found.errors)) < 1e-9
    assert np.nanmax(abs(log_errors(scenario(filter__backup=backup), path).errors)) > 0.01


def test_a_barrier_sees_the_time_since_its_own_window_began():
    Path("mine.py").write_text("def h(x, u):\n    return 10 - x.qpos[:, 0] - x.elapsed\n")
    changed = scenario(barriers__wall={"use": "mine.py:h"}, filter__lookahead=2)
    found = log_errors(changed, write_csv(pushed_cart(TIME)))
    assert_allclose(found.errors[:-1, :, 0] + found.ahead, 0, atol=1e-6)


def test_a_long_log_is_thinned_evenly(monkeypatch):
    monkeypatch.setattr(module, "_MOST_WINDOWS", 70)
    time = np.arange(211) / 10
    columns = {"time": time, "slide": time**2, "slide_vel": time, "force": 2.0}
    errors = log_errors(scenario(), write_csv(columns)).errors
    # The logged speed is half the true one, so each window's error tells when it began.
    assert_allclose(errors[:, 0, 0], 0.1 * time[:-1:3], atol=1e-5)


@pytest.mark.parametrize(
    ("speed", "has_braking"),
    [(np.maximum(1 - TIME, 0), True), (TIME, False), (np.cos(4 * TIME), False), (0 * TIME, False)],
    ids=["stops", "sets off", "swings", "rests"],
)
def test_braking_is_slowing_from_speed_to_rest(speed, has_braking):
    columns = {"time": TIME, "slide": 0.1 * speed.cumsum(), "slide_vel": speed, "force": 0.0}
    assert log_errors(scenario(), write_csv(columns)).has_braking is has_braking

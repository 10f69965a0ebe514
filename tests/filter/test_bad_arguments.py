import subprocess
import sys

import mujoco
import numpy as np
import pytest
from support import PLANE, data_at, double_integrator, from_xml, wall

import zocbf_mujoco as zocbf


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"period": 0.105}, "not a whole number"),
        ({"period": 1e4}, "the limit is"),
        ({"period": -1}, "period must be"),
        ({"gamma": 0}, r"\(0, 1\]"),
        ({"gamma": 1.5}, r"\(0, 1\]"),
        ({"gamma": lambda s: 2 * s}, "must rise through 0"),
        ({"gamma": {"wal": 0.1}}, "Did you mean 'wall'"),
        ({"delta": -0.1}, "delta must be"),
        ({"limits": (1, -1)}, "low <= high"),
        ({"weights": [1, 2]}, "weights must be 1"),
        ({"rate_limits": 0}, "rate_limits must be > 0"),
        ({"to_ctrl": lambda u: u}, "needs limits"),
        ({"to_ctrl": lambda u: u, "limits": ([0, 0], [1, 1])}, "to_ctrl must map"),
        ({"max_rollouts": 10**9}, "100,000"),
        ({"selector": "sobel"}, "Did you mean 'sobol'"),
        ({"threads": 0}, "threads must be"),
    ],
)
def test_bad_settings(options, words):
    with pytest.raises(ValueError, match=words) as caught:
        zocbf.SafetyFilter(double_integrator(), wall, **{"period": 0.1} | options)
    assert isinstance(caught.value, zocbf.ZocbfError)


@pytest.mark.parametrize(
    ("barrier", "words"),
    [
        (lambda x, u: 10 - x.qpos[0], "returned shape"),
        (lambda x, u: 1.0, "returned shape"),
        (lambda x, u: x.qpos[:, 0] < 10, "comparison is never negative"),
        (lambda x, u: x.joint("slid").qpos, "Did you mean 'slide'"),
        (lambda x, u: x.qpoz, "Did you mean 'qpos'"),
        (lambda x, u: x.contact, "Read a sensor"),
        (lambda x, u: x.cfrc_ext[:, 1, 0], "does not compute"),
        (lambda x, u: 1 / 0, "ZeroDivisionError"),
        ([], "no barrier"),
    ],
)
def test_bad_barriers(barrier, words):
    with pytest.raises(zocbf.InputError, match=words):
        zocbf.SafetyFilter(double_integrator(), barrier, period=0.1)


def test_bad_calls():
    model = double_integrator()
    safety = zocbf.SafetyFilter(model, wall, period=0.1)
    safety.filter(data_at(model), 0)
    for data, nominal, words in [
        (data_at(model), np.nan, "nominal input must be finite"),
        (data_at(model), [1, 2], "nominal input must be 1 number"),
        (data_at(model, np.nan), 0, "data.qpos must be finite"),
        (data_at(model, 0, np.inf), 0, "data.qvel must be finite"),
        (data_at(from_xml(PLANE)), 0, "another model"),
        (None, 0, "must be a mujoco.MjData"),
    ]:
        with pytest.raises(zocbf.InputError, match=words):
            safety.filter(data, nominal)


def test_actuators_without_limits():
    model = from_xml(PLANE.replace('joint="y" ctrlrange="-1 1"', 'name="free" joint="y"'))
    with pytest.raises(zocbf.InputError, match="no limits: free"):
        zocbf.SafetyFilter(model, wall, period=0.1)
    assert zocbf.SafetyFilter(model, wall, period=0.1, limits=(-1, 1)).substeps == 10


def test_a_python_callback_is_refused():
    model = double_integrator()
    safety, data = zocbf.SafetyFilter(model, wall, period=0.1), data_at(model)
    mujoco.set_mjcb_control(lambda model, data: None)
    try:
        with pytest.raises(zocbf.InputError, match="mjcb_control"):
            zocbf.SafetyFilter(model, wall, period=0.1)
        with pytest.raises(zocbf.InputError, match="mjcb_control"):
            safety.filter(data, 0)
    finally:
        mujoco.set_mjcb_control(None)


def test_it_warns_when_the_input_cannot_move_a_barrier():
    with pytest.warns(zocbf.ZocbfWarning, match="does not move barrier 'clock'"):
        zocbf.SafetyFilter(double_integrator(), {"clock": lambda x, u: 9 - x.time}, period=0.1)


def test_importing_the_package_loads_no_heavy_library():
    heavy = "{'matplotlib', 'rich', 'pydantic', 'joblib', 'viser', 'distributed', 'scipy'}"
    code = f"import sys, zocbf_mujoco; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"

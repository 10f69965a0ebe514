"""Calibrates on all logs but one, and gives the share of that one's errors that is covered.

Usage: python benchmarks/held_out_logs.py FOLDER

FOLDER holds CSV logs of the DFKI pendulum, with columns time, position, velocity and torque.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

import zocbf_mujoco as zocbf
from zocbf_mujoco.calibration.log_errors import log_errors
from zocbf_mujoco.scenario.loader import load_scenario

MODEL = """
<mujoco>
  <option timestep="0.002" integrator="RK4"/>
  <worldbody><body>
    <joint name="hinge" axis="0 1 0" damping="0.1"/>
    <inertial pos="0 0 -0.5" mass="0.573" diaginertia="1e-6 1e-6 1e-6"/>
  </body></worldbody>
  <actuator><motor joint="hinge" ctrlrange="-6 6"/></actuator>
</mujoco>"""
SCENARIO = """
model = "pendulum.xml"
duration = 0.2
controller = { use = "constant", input = [0.0] }
barriers.angle = { use = "joint_position", low = -2.0, high = 2.0 }
filter = { period = 0.02, lookahead = 15 }
log = { time = "time", qpos = ["position"], qvel = ["velocity"], u = ["torque"] }
"""


def row(scenario, left_out, others):
    out = scenario.with_name(left_out.stem)
    margin = zocbf.calibrate(scenario, out, logs=others, jobs=1)["margins"]["angle"]
    measured = log_errors(load_scenario(scenario), left_out)
    cells = [left_out.stem, f"{margin['base']:g} + {margin['growth']:g} τ"]
    for seconds in (0.1, 0.3):
        # The worse of the two limits, so the size of the angle's error.
        errors = measured.errors[:, abs(measured.ahead - seconds).argmin()].max(axis=1)
        errors = errors[np.isfinite(errors)]
        cells.append(f"{np.mean(errors <= margin['base'] + margin['growth'] * seconds):.1%}")
    return " | ".join(cells)


if __name__ == "__main__":
    logs = sorted(Path(sys.argv[1]).glob("*.csv"))
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "pendulum.xml").write_text(MODEL)
        Path(folder, "pendulum.toml").write_text(SCENARIO)
        print("Left out | Margin in radians | Covered at 100 ms | At 300 ms")
        for log in logs:
            print(row(Path(folder, "pendulum.toml"), log, [each for each in logs if each != log]))

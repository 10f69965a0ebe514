"""Small robots with a scenario each, and what the reader makes of their logs."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np

from zocbf_mujoco.episodes.logs.reader import open_log
from zocbf_mujoco.scenario.loader import load_scenario
from zocbf_mujoco.scenario.world import World

CART = """<body><joint name="slide" type="slide" axis="1 0 0"/><geom size="0.1" mass="1"/></body>
  </worldbody><actuator><motor name="force" joint="slide" ctrlrange="-10 10"/>"""
ARM = """<body><joint name="turret"/><geom size="0.1" mass="1"/>
  <body pos="0.5 0 0"><joint name="slide" type="slide" axis="1 0 0"/><geom size="0.1" mass="1"/>
  </body></body></worldbody><actuator><motor name="spin" joint="turret" gear="4" ctrlrange="-9 9"/>
  <motor name="force" joint="slide" ctrlrange="-10 10"/>"""
DRONE = """<body pos="0 0 0.3"><freejoint name="base"/><geom size="0.1" mass="1"/>
  <body><joint name="slide" type="slide" axis="1 0 0"/><geom size="0.05" mass="0.1"/></body></body>
  </worldbody><actuator><motor name="force" joint="slide" ctrlrange="-10 10"/>
  <motor name="lift" joint="base" gear="0 0 1 0 0 0" ctrlrange="-10 10"/>"""
SCENARIO = """
model = "robot.xml"
duration = 3.0
controller = { use = "random" }
barriers.wall = { use = "joint_position", joints = "slide", high = 10.0 }
filter = { period = 0.1, gamma = 0.3 }
"""


def scenario(robot=CART, **overrides):
    """Writes robot.toml and loads it. In an override's name, "__" stands for a dot."""
    option = '<option timestep="0.05" integrator="RK4" gravity="0 0 0"/>'
    xml = f'<mujoco><compiler angle="radian"/>{option}<worldbody>{robot}</actuator></mujoco>'
    Path("robot.xml").write_text(xml, "utf-8")
    Path("robot.toml").write_text(SCENARIO)
    return load_scenario("robot.toml", {k.replace("__", "."): v for k, v in overrides.items()})


def write_csv(columns, path="log.csv"):
    """`columns` by name, with a blank for NaN."""
    rows = np.column_stack(np.broadcast_arrays(*columns.values())).astype(float).tolist()
    lines = [",".join(columns), *(",".join(map(repr, row)).replace("nan", "") for row in rows)]
    Path(path).write_text("\n".join(lines) + "\n", "utf-8")
    return Path(path)


def pushed_cart(time, mass=1.0):
    """The columns of a cart that starts at 1 m/s under a force of 2 N."""
    motion = {"slide_pos": time + time**2 / mass, "slide_vel": 1 + 2 * time / mass}
    return {"time": time, **motion, "u_force": 2.0}


def read(path, robot=CART, **overrides):
    """Each period's start, as arrays."""
    with open_log(World(scenario(robot, **overrides)), Path(path)) as log:
        periods = [each._replace(qpos=each.qpos[0], qvel=each.qvel[0]) for each in log]
    assert len(periods) == log.periods
    columns = map(np.array, zip(*periods, strict=True))
    return SimpleNamespace(**dict(zip(periods[0]._fields, columns, strict=True)))

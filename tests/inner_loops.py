"""A cart under a PI speed loop, and a plant that runs that loop with `mj_step` alone."""

import copy

import mujoco
import numpy as np

import zocbf_mujoco as zocbf

CART = """
<mujoco>
  <option timestep="0.01" integrator="{integrator}"/>
  <worldbody>
    <body name="cart">
      <joint name="slide" type="slide" axis="1 0 0"/>
      <geom size="0.1" mass="1"/>
      <site name="nose" pos="0.1 0 0"/>
    </body>
  </worldbody>
  <actuator><motor name="push" joint="slide" ctrlrange="-8 8"/></actuator>
  <sensor>
    <velocimeter name="speed" site="nose"/>
    <accelerometer name="shake" site="nose"/>
  </sensor>
</mujoco>
"""
PERIOD, STEPS, UPDATE_STEPS = 0.1, 10, 2
WALL = 2.0


def cart(integrator="Euler", mass=1.0):
    xml = CART.format(integrator=integrator).replace('mass="1"', f'mass="{mass}"')
    return mujoco.MjModel.from_xml_string(xml)


def speed_loop(x, u, memory):
    """Reads a state, a derived field, a velocity sensor and one that feels the last ctrl."""
    error = u - x.sensor("speed").data[:, :1]
    memory += 0.02 * error
    ripple = 0.01 * x.site("nose").xpos[:, :1] * x.qvel - 0.1 * x.sensor("shake").data[:, :1]
    return 10 * error + 20 * memory + ripple, memory


def wall(x, u):
    return WALL - x.site("nose").xpos[:, 0]


def stop(x, u):
    return np.zeros_like(u)


def at_rest(x, u):
    return 0.02 - abs(x.qvel[:, 0])


INNER = zocbf.InnerController(speed_loop, period=0.02, memory=[0.0])
BACKUP = zocbf.Backup(stop, 3.0, at_rest, coast=0.5, dwell=0.3, max_checks=6)


def cart_filter(model=None, barriers=wall, **changes):
    options = {"period": PERIOD, "inner": INNER, "limits": (-2, 2), "threads": 1} | changes
    return zocbf.SafetyFilter(model or cart(), barriers, **options)


class PlainCart:
    """`speed_loop` written out for one MjData. It uses nothing of the package."""

    def __init__(self, model):
        self.model, self.data, self.integral = model, mujoco.MjData(model), 0.0
        self.noses, self.accelerations, self.controls = [], [], []

    def forwarded(self):
        seen = copy.copy(self.data)
        mujoco.mj_forward(self.model, seen)
        return seen

    def run(self, command):
        for step in range(STEPS):
            if step % UPDATE_STEPS == 0:
                seen = self.forwarded()
                error = command - seen.sensor("speed").data[0]
                self.integral += 0.02 * error
                ripple = 0.01 * seen.site("nose").xpos[0] * seen.qvel[0]
                ripple -= 0.1 * seen.sensor("shake").data[0]
                self.data.ctrl[0] = 10 * error + 20 * self.integral + ripple
            self.note()
            mujoco.mj_step(self.model, self.data)
        self.note()

    def note(self):
        seen = self.forwarded()
        self.noses.append(seen.site("nose").xpos[0])
        self.accelerations.append(seen.qacc[0])
        self.controls.append(seen.ctrl[0])


def drive(safety, model, periods=30, delay=0):
    """Full speed at the wall; unfiltered if `safety` is None. Gives the plant and decisions."""
    plant, decisions, waiting = PlainCart(model), [], 0.0
    for _ in range(periods):
        command = 2.0
        if safety is not None:
            decisions.append(safety.filter(plant.data, [command], memory=[plant.integral]))
            command = decisions[-1].u[0]
        plant.run(waiting if delay else command)
        waiting = command
    return plant, decisions

"""The loop of a real robot: measure, fill an MjData, filter against a deadline, send."""

import mujoco

import zocbf_mujoco as zocbf

PERIOD = 0.05
MODEL = """<mujoco><option timestep="0.005" gravity="0 0 0"/><worldbody><body>
  <joint name="rail" type="slide" axis="1 0 0"/><geom size="0.1" mass="{mass}"/></body></worldbody>
  <actuator><motor joint="rail" ctrlrange="-10 10"/></actuator></mujoco>"""


class Robot:
    """Stands in for your driver: heavier than the model, and it acts a period late."""

    def __init__(self):
        self._model = mujoco.MjModel.from_xml_string(MODEL.format(mass=1.1))
        self._data = mujoco.MjData(self._model)

    def read(self):
        return self._data.qpos.copy(), self._data.qvel.copy()

    def send(self, command):
        mujoco.mj_step(self._model, self._data, nstep=10)
        self._data.ctrl[:] = command


def drive(filtered, deadline=PERIOD / 2):
    model = mujoco.MjModel.from_xml_string(MODEL.format(mass=1.0))
    safety = zocbf.SafetyFilter(
        model,
        zocbf.barriers.joint_position("rail", high=2.0),
        period=PERIOD,
        delta=0.002,
        backup=zocbf.brake_force(horizon=1.0, time_constant=PERIOD, rest_speed=0.05),
        ensemble=zocbf.Ensemble(mass=(0.8, 1.2)),
        delay=1,
        deadline=deadline,
    )
    robot, data, farthest = Robot(), mujoco.MjData(model), 0.0
    for _ in range(100):
        data.qpos[:], data.qvel[:] = robot.read()
        command = [3.0]
        if filtered:
            # Past the deadline this is the best input checked so far, or the stored plan's next.
            # A status of "infeasible" means that nothing was certified: treat it as a fault.
            command = safety.filter(data, command).ctrl
        robot.send(command)
        farthest = max(farthest, robot.read()[0][0])
    return farthest


if __name__ == "__main__":
    print(f"The wall is at 2 m. Unfiltered: {drive(False):.2f} m. Filtered: {drive(True):.2f} m.")

"""An inner controller for arms, whose command is the tool's twist."""

import mujoco
import numpy as np

from zocbf_mujoco.controllers.inner import InnerController, PerModel
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.model.actuators import Actuators
from zocbf_mujoco.model.fields import find, label_of
from zocbf_mujoco.model.states import States
from zocbf_mujoco.utils import checks
from zocbf_mujoco.utils.checks import Array, Index, Mask

_SCALAR_JOINTS = (int(mujoco.mjtJoint.mjJNT_HINGE), int(mujoco.mjtJoint.mjJNT_SLIDE))
_SECOND, _THIRD = np.array([1, 2, 0]), np.array([2, 0, 1])
_MOST_BANDWIDTH = 0.5
"""Divided by the time that a force takes to respond. A stiffer loop rings."""
_NEGLIGIBLE_SPEED = 1e-9
"""A joint at its limit that is asked for no more than rounding does not stop the others."""


def cartesian_controller(
    site: str,
    period: float | None = None,
    bandwidth: float = 30.0,
    damping: float = 0.05,
    max_joint_speed: float = 1.5,
    max_lag: float = 0.05,
) -> InnerController:
    """Moves an arm's tool at the commanded twist, on torque motors or position servos.

    The command is the site's velocity in the world's frame, (3,), in m/s, which leaves its
    orientation free; or that and its angular velocity, (6,), in rad/s. The inverse of the Jacobian
    turns it into joint speeds. Those move a reference pose, which the joints track with gravity
    cancelled. At a zero command the reference stands still, so a load that the model lacks makes
    the arm sag a little, but not creep. At a limit, the whole motion slows and keeps its direction.

    Actuators that do not move the site, such as a gripper's, keep their `ctrl`.

    Args:
        site: The tool's name. Each joint between it and the world must be a hinge or a slide with
            one motor or position servo.
        period: Seconds between updates. Default: every physics step.
        bandwidth: How fast motors close an error, in rad/s. It is lowered to what the period and
            the actuators' delay allow. Position servos have their own gains.
        damping: In a direction whose singular value of the Jacobian is below this, the tool slows
            down, and it stops short of full stretch. Above it the inverse is exact.
        max_joint_speed: The most that any joint is asked for, in rad/s or m/s.
        max_lag: The reference waits for a joint that is this far behind, in rad or m, so a blocked
            arm does not wind up. It must exceed the sag.

    Returns:
        The controller. Its memory is the reference for each of those joints, from the world down.
        That starts at the first pose seen after a reset.

    Raises:
        InputError: If a number is not positive. When the filter is built: if the site is unknown
            or fixed, a joint or an actuator is of another kind, or the inputs are not 3 or 6.
    """
    law = PerModel(
        _Cartesian,
        site,
        period,
        checks.number("bandwidth", bandwidth, positive=True),
        checks.number("damping", damping, positive=True),
        checks.number("max_joint_speed", max_joint_speed, positive=True),
        checks.number("max_lag", max_lag, positive=True),
    )
    return InnerController(law, period=period, memory=law.first_memory)


class _Chain:
    """The k joints between the world and a site, with the actuator of each."""

    def __init__(self, model: mujoco.MjModel, site: str) -> None:
        self._site = find(model, "site", site).id
        self._root = int(model.body_rootid[model.site_bodyid[self._site]])
        joints = _joints_above(model, int(model.site_bodyid[self._site]))
        if not joints.size:
            raise InputError(f"no joint moves site {site!r}. Name a site on the tool.")
        self.dofs, self.positions = model.jnt_dofadr[joints], model.jnt_qposadr[joints]
        limited = model.jnt_limited[joints, None]
        self.low, self.high = np.where(limited, model.jnt_range[joints], [-np.inf, np.inf]).T

        actuators = Actuators(model)
        self.controls = own = np.array([_control_of(actuators, joint) for joint in joints])
        self.has_others = len(own) < model.nu
        self.is_motor = actuators.is_motor[own]
        self.lateness = actuators.delay + float(actuators.lag[own].max())
        # As the joint feels it: force = gain·ctrl + offset − kp·q − kv·q̇.
        gear = actuators.moment[own, self.dofs]
        self.gain, self.offset = actuators.gain[own] * gear, actuators.offset[own] * gear
        self.kp, self.kv = actuators.kp[own] * gear**2, actuators.kv[own] * gear**2
        self._compensated = model.jnt_actgravcomp[joints].astype(float)

        # x.M holds the lower triangle, row by row. On a chain, every pair of joints is in it.
        entries = np.full((model.nv, model.nv), -1)
        rows, columns = np.repeat(np.arange(model.nv), model.M_rownnz), model.M_colind
        entries[rows, columns] = entries[columns, rows] = np.arange(len(rows))
        self._entries = entries[np.ix_(self.dofs, self.dofs)]

    def jacobian(self, x: States) -> Array:
        """The site's linear velocity, then its angular one, for each joint's, (n, 6, k)."""
        # cdof is each joint's motion about its tree's centre of mass, angular part first.
        motion = x.cdof.take(self.dofs, axis=1).transpose(0, 2, 1)
        arm = (x.site_xpos[:, self._site] - x.subtree_com[:, self._root])[:, :, None]
        jacobian = np.empty(motion.shape)
        jacobian[:, :3] = motion[:, 3:] + _cross(motion[:, :3], arm)
        jacobian[:, 3:] = motion[:, :3]
        return jacobian

    def inertia(self, x: States) -> Array:
        """The mass matrix, (n, k, k)."""
        inertia: Array = x.M.take(self._entries, axis=1) * (self._entries >= 0)
        return inertia

    def load(self, x: States) -> Array:
        """The forces that keep the joints at their present speeds, (n, k)."""
        load: Array = (x.qfrc_bias - x.qfrc_passive).take(self.dofs, axis=1)
        if self._compensated.any():
            load -= x.qfrc_gravcomp.take(self.dofs, axis=1) * self._compensated
        return load


class _Cartesian:
    def __init__(
        self,
        model: mujoco.MjModel,
        site: str,
        period: float | None,
        bandwidth: float,
        damping: float,
        max_speed: float,
        max_lag: float,
    ) -> None:
        self._chain = chain = _Chain(model, site)
        self._period = period = period or model.opt.timestep
        self._damping = damping
        self._bandwidth = min(bandwidth, _MOST_BANDWIDTH / (period + 2 * chain.lateness))
        self._max_speed, self._max_lag = max_speed, max_lag

    def first_memory(self, x: States) -> Array:
        return x.qpos.take(self._chain.positions, axis=1)

    def __call__(self, x: States, u: Array, reference: Array) -> tuple[Array, Array]:
        if u.shape[1] not in (3, 6):
            raise InputError(
                f"cartesian_controller takes a twist of 3 or 6 numbers, but there are {u.shape[1]} "
                "inputs. Give limits of that size."
            )
        chain = self._chain
        inertia = chain.inertia(x) * chain.is_motor[:, None] if chain.is_motor.any() else None
        position = x.qpos.take(chain.positions, axis=1)
        lag, speed = reference - position, np.zeros_like(position)
        # The pull towards the reference. On motors it is critically damped.
        spring, rate = chain.kp * lag, self._bandwidth
        if inertia is not None:
            spring += (inertia @ lag[:, :, None])[:, :, 0] * rate**2
        if u.any():
            speed = self._joint_speeds(chain.jacobian(x), u)
            # Adding 0 turns -0 into 0, so a row at rest is the same in any batch.
            speed = speed * self._allowed_share(speed, reference, lag, spring) + 0.0

        # A servo holds its set point for the period, so it gets the reference at the middle.
        servo = chain.kp * (position + speed * (self._period / 2)) + chain.kv * speed
        force = chain.load(x) + spring + servo
        if inertia is not None:
            slower = speed - x.qvel.take(chain.dofs, axis=1)
            force += (inertia @ slower[:, :, None])[:, :, 0] * (2 * rate)
        ctrl = x.ctrl.copy() if chain.has_others else np.empty_like(force)
        ctrl[:, chain.controls] = (force - chain.offset) / chain.gain
        return ctrl, reference + speed * self._period

    def _joint_speeds(self, jacobian: Array, twist: Array) -> Array:
        """The least that give `twist`, with σ / damping² for 1 / σ wherever σ < damping."""
        used = jacobian[:, : twist.shape[1]]
        transposed = used.transpose(0, 2, 1)
        gram = used @ transposed
        # A row that has diverged must not make the whole batch raise.
        squares, axes = np.linalg.eigh(np.where(np.isfinite(gram), gram, 0.0))
        along = (axes * twist[:, :, None]).sum(axis=1) / np.maximum(squares, self._damping**2)
        directions = transposed @ axes
        if (is_weak := squares < self._damping**2).any():
            # Stop at σ = damping / 2. No twist would bend an arm that has become quite straight.
            weak = (directions @ (along * is_weak)[:, :, None])[:, :, 0]
            fade = np.clip(2 * np.sqrt(abs(squares)) / self._damping - 1, 0.0, 1.0)
            along *= np.where(is_weak & _loses_leverage(jacobian, weak)[:, None], fade, 1.0)
        speeds: Array = (directions @ along[:, :, None])[:, :, 0]
        return speeds

    def _allowed_share(self, speed: Array, reference: Array, lag: Array, spring: Array) -> Array:
        """How much of `speed` keeps the reference in range, near the arm and slow, (n, 1)."""
        room = np.where(speed > 0, self._chain.high - reference, reference - self._chain.low)
        # A motion that eases the pull is free, though it may take some joint further behind.
        pulls_harder = (speed * spring).sum(axis=1, keepdims=True) >= 0
        slack = np.where(pulls_harder, self._max_lag - lag * np.sign(speed), np.inf)
        room = np.maximum(np.minimum(room, slack), 0.0)
        most, asked = np.minimum(room / self._period, self._max_speed), abs(speed)
        is_limited = asked > most + _NEGLIGIBLE_SPEED
        shares = np.divide(most, asked, out=np.ones_like(most), where=is_limited)
        share: Array = shares.min(axis=1, keepdims=True)
        return share


def _loses_leverage(jacobian: Array, speeds: Array) -> Mask:
    """Whether the site would slow down if the joints kept these speeds, (n,)."""
    shares = jacobian * speeds[:, None]
    linear, angular = shares[:, :3], shares[:, 3:]
    # Each joint's share is turned by the joints before it, and their levers grow by it.
    acceleration = _cross(2 * angular.cumsum(axis=2) - angular, linear).sum(axis=2)
    slows: Mask = (linear.sum(axis=2) * acceleration).sum(axis=1) < 0
    return slows


def _cross(a: Array, b: Array) -> Array:
    """Along axis 1. `np.cross` takes several times as long on small arrays."""
    product: Array = a.take(_SECOND, 1) * b.take(_THIRD, 1) - a.take(_THIRD, 1) * b.take(_SECOND, 1)
    return product


def _joints_above(model: mujoco.MjModel, body: int) -> Index:
    """The joints that carry `body`, from the world down."""
    bodies = []
    while body:
        bodies.append(body)
        body = model.body_parentid[body]
    joints = np.flatnonzero(np.isin(model.jnt_bodyid, bodies))
    for joint in joints[~np.isin(model.jnt_type[joints], _SCALAR_JOINTS)]:
        raise InputError(
            "cartesian_controller needs hinges and slides from the world to the site, but "
            f"{label_of(model, 'joint', joint)!r} is neither. Write an InnerController."
        )
    return joints


def _control_of(actuators: Actuators, joint: int) -> int:
    """The one control that drives `joint`, and nothing else."""
    model = actuators.model
    pushes = (actuators.moment[:, model.jnt_dofadr[joint]] != 0) & actuators.is_enabled
    suits = actuators.is_on_joint & (actuators.is_motor | actuators.is_position_servo)
    if pushes.sum() != 1 or not suits[pushes].all():
        raise InputError(
            "cartesian_controller needs one <motor> or <position> actuator on joint "
            f"{label_of(model, 'joint', joint)!r}, and no other. Write an InnerController."
        )
    return int(pushes.argmax())

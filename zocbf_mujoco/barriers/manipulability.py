"""The distance of an arm from its singular poses."""

import mujoco
import numpy as np

from zocbf_mujoco.barriers.binding import Binding, ReadyBarrier, ready
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.model.actuators import Actuators
from zocbf_mujoco.model.fields import Fields, find
from zocbf_mujoco.model.states import States
from zocbf_mujoco.utils import checks
from zocbf_mujoco.utils.checks import Array


@ready
def manipulability(site: str, low: float, orientation: bool = False) -> ReadyBarrier:
    """Keeps an arm away from singular poses: Yoshikawa's measure, less `low`.

    The measure is the product of the singular values of the site's Jacobian, over the driven joints
    between it and the world. It is √det(J Jᵀ) for an arm that can move every way. Directions in
    which it never can, such as out of a planar arm's plane, are left out.

    Args:
        site: The tool's name.
        low: The least measure, > 0. For a spatial arm's position it is in m³.
        orientation: Whether J also has the three rows of the angular velocity. Only then does a
            wrist singularity count.

    Returns:
        h(x, u), (n,).

    Raises:
        InputError: If `low` is not positive. When the filter is built: if the site is unknown, or
            no driven joint moves it.
    """
    low = checks.number("low", low, positive=True)

    def bind(fields: Fields) -> Binding:
        model, tool = fields.model, find(fields.model, "site", site)
        body, dofs = model.body_weldid[tool.bodyid[0]], []
        dof = model.body_dofadr[body] + model.body_dofnum[body] - 1
        driven = Actuators(model).driven
        while dof >= 0:
            dofs += [dof] if driven[dof] else []
            dof = model.dof_parentid[dof]
        rank = _rank(fields, tool.id, dofs, 6 if orientation else 3)
        if not rank:
            raise InputError(f"no driven joint moves the site {site!r}. Name one on the arm.")

        def h(x: States, u: Array) -> Array:
            # cdof is taken about the centre of mass of its tree, with the angular part first.
            arm = x.site_xpos[:, tool.id] - x.subtree_com[:, model.body_rootid[body]]
            jacobian = x.cdof[:, dofs]
            jacobian[:, :, 3:] += np.cross(jacobian[:, :, :3], arm[:, None])
            jacobian = jacobian if orientation else jacobian[:, :, 3:]
            is_valid = np.isfinite(jacobian).all(axis=(1, 2))
            measure: Array = np.full(len(u), np.nan)
            measure[is_valid] = np.linalg.svdvals(jacobian[is_valid])[:, :rank].prod(axis=1)
            return measure - low

        return Binding(h, [site])

    return ReadyBarrier("manipulability", bind)


def _rank(fields: Fields, site: int, dofs: list[int], rows: int) -> int:
    """The Jacobian's rank in a random pose, which is almost surely its greatest."""
    model = fields.model
    data, jacobian = mujoco.MjData(model), np.zeros((6, model.nv))
    mujoco.mj_integratePos(model, data.qpos, np.random.default_rng(0).normal(size=model.nv), 1.0)
    mujoco.mj_kinematics(model, data)
    mujoco.mj_comPos(model, data)
    mujoco.mj_jacSite(model, data, jacobian[:3], jacobian[3:], site)
    return int(np.linalg.matrix_rank(jacobian[:rows, dofs], tol=1e-9)) if dofs else 0

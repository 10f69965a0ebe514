"""Builds what one episode needs from a scenario: model, plant, controller, barriers, filter."""

from typing import Any

import mujoco
import numpy as np

from zocbf_mujoco import checks, mjcf
from zocbf_mujoco.assembly import input_limits
from zocbf_mujoco.backup.definition import Backup
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.fields import find, names_of
from zocbf_mujoco.filter import SafetyFilter
from zocbf_mujoco.inputs import InputSet
from zocbf_mujoco.parameters import scaled
from zocbf_mujoco.rover.drive import Drive, planar_pose
from zocbf_mujoco.rover.route import Route
from zocbf_mujoco.rover.terrain import Terrain
from zocbf_mujoco.scenario import components, schema
from zocbf_mujoco.scenario.plant import MujocoPlant
from zocbf_mujoco.scenario.source import Scenario
from zocbf_mujoco.scenario.user_code import UserCode

MOST_PERIODS = 1_000_000
MOST_STEPS = 100_000_000


class World:
    """Used for one episode: its plant, controller and outcome checks keep state."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.settings = settings = scenario.settings
        self.period = settings.filter.period
        self.periods = max(1, round(settings.duration / self.period))
        if self.periods > MOST_PERIODS:
            raise InputError(
                f"duration {settings.duration:g} s is {self.periods:,} periods; the limit is "
                f"{MOST_PERIODS:,}. Shorten it."
            )
        self.code = UserCode(scenario)
        self._offered: dict[str, Any] = {"locate": scenario.path}
        for kind in ("terrain", "route"):
            if getattr(settings, kind) is not None:
                self._offered[kind] = self._build(kind, kind, getattr(settings, kind))
        self.terrain: Terrain | None = self._offered.get("terrain")
        self.route: Route | None = self._offered.get("route")
        self._offered["seed"] = settings.seed
        self.to_ctrl = self._function(settings.filter.to_ctrl)
        self.spec = mjcf.load_spec(scenario.path(settings.model))
        if self.terrain is not None:
            self.terrain.install(self.spec)
        if settings.rover is not None and settings.rover.payload is not None:
            if self.spec.geom("payload") is None:
                raise InputError('rover.payload needs a geom named "payload" in the model.')
            self.spec.geom("payload").mass = settings.rover.payload
        compiled = mjcf.compile_spec(self.spec, settings.model)
        self.model = scaled(compiled, **settings.parameters.factors)
        if settings.rover is not None:
            drive = Drive(self.model)
            self.to_ctrl = self.to_ctrl or drive.to_ctrl
            self._offered |= {"drive": drive, "pose": planar_pose}
        self.barriers = {
            name: self._build("barrier", f"barriers.{name}", table)
            for name, table in settings.barriers.items()
        }
        stated = settings.filter.limits
        box = input_limits(self.model, stated and (stated.low, stated.high), self.to_ctrl)
        self.inputs = InputSet(box, self.period, settings.filter.rate_limits)
        self.plant = MujocoPlant(self.model, settings, self.to_ctrl, self.inputs.size)
        if settings.rover is not None and self.terrain is not None:
            start = np.add(self.route.start if self.route else 0.0, settings.rover.offset)
            self.plant.data.qpos[:7] = drive.standing(self.terrain, *start)
        _set_start(self.plant.model, self.plant.data, settings.start)
        if self.periods * self.plant.substeps > MOST_STEPS:
            raise InputError(f"the run has more than {MOST_STEPS:,} physics steps. Shorten it.")
        self.followed()
        self._offered["inputs"] = self.inputs
        self.controller = self._build("controller", "controller", settings.controller)
        self.outcomes = {
            name: self._build("outcome", f"outcomes.{name}", table)
            for name, table in settings.outcomes.items()
        }

    def safety_filter(self, threads: int | None = None, **changes: Any) -> SafetyFilter:
        """The scenario's filter. `threads` overrides the scenario's own count."""
        stated = self.settings.filter
        options = dict(stated)
        options.update(
            gamma=self._per_barrier("gamma"),
            delta=self._per_barrier("delta"),
            margin=self._per_barrier("margin"),
            limits=(self.inputs.low, self.inputs.high),
            to_ctrl=self.to_ctrl,
            backup=self._backup(stated.backup),
            threads=threads or stated.threads,
        )
        return SafetyFilter(self.model, self.barriers, **options | changes)

    @property
    def input_names(self) -> list[str]:
        if self.settings.rover is not None and self.settings.filter.to_ctrl is None:
            return ["v", "omega"]
        names = names_of(self.model, "actuator")
        if self.to_ctrl is not None or len(names) != self.inputs.size:
            names = [""] * self.inputs.size
        return [name or str(i) for i, name in enumerate(names)]

    def followed(self) -> tuple[str, int]:
        """The kind and id of what playback follows: by default a free body, else the last one."""
        name, model = self.settings.follow, self.model
        if name is not None:
            if name in names_of(model, "site"):
                return "site", model.site(name).id
            return "body", find(model, "body", name).id
        driven = model.actuator_trnid[model.actuator_trntype == int(mujoco.mjtTrn.mjTRN_JOINT), 0]
        joint = driven.max() if driven.size else model.njnt - 1
        body = int(model.jnt_bodyid[joint]) if model.njnt else 0
        root = int(model.body_rootid[body])
        return "body", root if model.body_dofnum[root] >= 3 else body

    def _build(self, kind: str, where: str, table: schema.Use, **offered: Any) -> Any:
        return components.build(kind, where, table, self.code, **self._offered, **offered)

    def _function(self, value: Any) -> Any:
        return self.code.function(value) if isinstance(value, str) else value

    def _per_barrier(self, key: str) -> Any:
        shared = self._function(getattr(self.settings.filter, key))
        own = {name: getattr(table, key) for name, table in self.settings.barriers.items()}
        if all(value is None for value in own.values()):
            return shared
        return {
            name: shared if value is None else self._function(value) for name, value in own.items()
        }

    def _backup(self, table: schema.BackupUse | None) -> Backup | None:
        if table is None or not table.enabled:
            return None
        settled = self._function(table.settled)
        shared = {"horizon": table.horizon, "settled": settled, "max_checks": table.max_checks}
        built = self._build("backup", "filter.backup", table, **shared)
        if isinstance(built, Backup):
            return built
        if settled is None:
            raise InputError('[filter.backup]: your own policy needs settled = "file.py:function".')
        return Backup(built, table.horizon, settled, max_checks=table.max_checks)


def _set_start(model: mujoco.MjModel, data: mujoco.MjData, start: schema.Start) -> None:
    if start.keyframe is not None:
        mujoco.mj_resetDataKeyframe(model, data, find(model, "key", start.keyframe).id)
    if start.qpos is not None:
        data.qpos[:] = checks.vector("start.qpos", start.qpos, model.nq)
    if start.qvel is not None:
        data.qvel[:] = checks.vector("start.qvel", start.qvel, model.nv)
    for name, value in start.joints.items():
        position = data.joint(find(model, "joint", name).id).qpos
        position[:] = checks.vector(f"start.joints.{name}", value, len(position))

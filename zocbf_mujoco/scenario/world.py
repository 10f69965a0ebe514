"""Builds what one episode needs from a scenario: model, plant, controller, barriers, filter."""

import dataclasses
from typing import Any

import mujoco

from zocbf_mujoco.backup.definition import Backup
from zocbf_mujoco.backup.ready.braking import both
from zocbf_mujoco.controllers.inputs import InputSet
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.filter.safety_filter import SafetyFilter
from zocbf_mujoco.model.fields import find, names_of
from zocbf_mujoco.scenario import schema, staging
from zocbf_mujoco.scenario.inner import build_inner
from zocbf_mujoco.scenario.loader import Scenario
from zocbf_mujoco.scenario.registry import Builder
from zocbf_mujoco.uncertainty.ensemble import Ensemble
from zocbf_mujoco.uncertainty.margin import Margin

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
        self._builder = builder = Builder(scenario)
        self.code, self.offered = builder.code, builder.offered
        stage = (staging.from_system if settings.model is None else staging.from_model)(
            settings, builder
        )
        self.model, self.spec, self.plant, box, self.to_ctrl, self.barriers = stage
        builder.offered["inputs"] = self.inputs = InputSet(
            box, self.period, settings.filter.rate_limits
        )
        if self.periods * self.plant.substeps > MOST_STEPS:
            raise InputError(f"the run has more than {MOST_STEPS:,} physics steps. Shorten it.")
        self.followed = None if self.spec is None else _followed(self.model, settings.follow)
        self.controller = builder.build("controller", "controller", settings.controller)
        self.outcomes = {
            name: builder.build("outcome", f"outcomes.{name}", table)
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
            inner=build_inner(self._builder, stated.inner),
            backup=self._backup(stated.backup),
            ensemble=None if stated.ensemble is None else Ensemble(**dict(stated.ensemble)),
            threads=threads or stated.threads,
        )
        return SafetyFilter(self.model, self.barriers, **options | changes)

    @property
    def input_names(self) -> list[str]:
        """For each input, a name for plots and columns; its index where it has none."""
        if self._builder.robot.input_names and self.settings.filter.to_ctrl is None:
            return list(self._builder.robot.input_names)
        names = [] if self.spec is None else names_of(self.model, "actuator")
        if not self.plant.controls.is_identity or len(names) != self.inputs.size:
            names = [""] * self.inputs.size
        return [name or str(i) for i, name in enumerate(names)]

    def _per_barrier(self, key: str) -> Any:
        shared = self._setting(getattr(self.settings.filter, key))
        own = {name: getattr(table, key) for name, table in self.settings.barriers.items()}
        if all(value is None for value in own.values()):
            return shared
        return {
            name: shared if value is None else self._setting(value) for name, value in own.items()
        }

    def _setting(self, value: Any) -> Any:
        if isinstance(value, schema.Margin):
            return Margin(value.base, value.growth)
        return self._builder.function(value)

    def _backup(self, table: schema.BackupUse | None) -> Backup | None:
        if table is None or not table.enabled:
            return None
        settled = self._builder.function(table.settled)
        shared = {"horizon": table.horizon, "settled": None, "max_checks": table.max_checks}
        built = self._builder.build("backup", "filter.backup", table, **shared)
        if isinstance(built, Backup):
            return dataclasses.replace(built, settled=both(built.settled, settled))
        if settled is None:
            raise InputError('[filter.backup]: your own policy needs settled = "file.py:function".')
        return Backup(built, table.horizon, settled, max_checks=table.max_checks)


def _followed(model: mujoco.MjModel, name: str | None) -> tuple[str, int]:
    """The kind and id of what playback follows: by default a free body, else the last one."""
    if name is not None:
        if name in names_of(model, "site"):
            return "site", model.site(name).id
        return "body", find(model, "body", name).id
    driven = model.actuator_trnid[model.actuator_trntype == int(mujoco.mjtTrn.mjTRN_JOINT), 0]
    joint = driven.max() if driven.size else model.njnt - 1
    body = int(model.jnt_bodyid[joint]) if model.njnt else 0
    root = int(model.body_rootid[body])
    return "body", root if model.body_dofnum[root] >= 3 else body

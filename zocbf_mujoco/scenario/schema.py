"""Every key of a scenario file, with its type and default. docs/scenarios.md explains them."""

import math
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, model_validator

from zocbf_mujoco.scenario.tables import Table, validate
from zocbf_mujoco.utils.annotations import NonNegative, Numbers, Positive, Real, Vector2, Vector3

FORMAT_VERSION = 1


class Use(Table, extra="allow"):
    """A built-in by name, or "file.py:function". Its other keys are that function's arguments."""

    use: str

    @property
    def arguments(self) -> dict[str, Any]:
        """The table's other keys."""
        return dict(self.model_extra or {})


class Margin(Table):
    """A state predicted τ seconds ahead must have h >= base + growth·τ."""

    base: NonNegative = 0.0
    growth: NonNegative = 0.0


def _as_margin(value: Any) -> Any:
    # Before the union, whose errors would name the wrong member.
    return validate(Margin, value) if isinstance(value, dict) else value


class BarrierUse(Use):
    """A barrier, with what it sets in place of the filter's `gamma`, `delta` and `margin`."""

    gamma: Real | str | None = None
    delta: Real | None = None
    margin: Annotated[Real | Margin | None, BeforeValidator(_as_margin)] = None


class OutcomeUse(Use):
    """A check on the plant's true state, and what follows when it holds."""

    unsafe: bool = False
    stop: bool = False
    at_end: bool = False
    time_key: str | None = None


class BackupUse(Use):
    """The backup policy, and how long it may take to bring the robot to rest."""

    enabled: bool = True
    horizon: Positive
    settled: str | None = None
    max_checks: int = 12


class InnerUse(Use):
    """The robot's own controller, with what it sets in place of that controller's defaults."""

    period: Positive | None = None
    memory: list[Real] | None = None


class Limits(Table):
    """The box that every input lies in."""

    low: Numbers
    high: Numbers


class Ensemble(Table):
    """The least and greatest factor on each of the model's parameters."""

    mass: Vector2 = Field(default=[1.0, 1.0])
    friction: Vector2 = Field(default=[1.0, 1.0])
    gain: Vector2 = Field(default=[1.0, 1.0])


class Filter(Table):
    """The keywords of `SafetyFilter`, with functions named as text."""

    period: Positive
    gamma: Real | str = 0.1
    delta: Real = 0.0
    margin: Annotated[Real | str | Margin, BeforeValidator(_as_margin)] = 0.0
    limits: Limits | None = None
    rate_limits: Numbers | None = None
    weights: Numbers | None = None
    to_ctrl: str | None = None
    inner: InnerUse | None = None
    intersample: bool = True
    lookahead: int = 1
    backup: BackupUse | None = None
    ensemble: Ensemble | None = None
    delay: int = 0
    method: str = "rollout"
    selector: str | None = None
    threads: int | None = None
    seed: int = 0
    max_rollouts: int | None = None
    deadline: Positive | None = None


class Start(Table):
    """The first state. A later key overrides an earlier one."""

    keyframe: str | None = None
    qpos: Numbers | None = None
    qvel: Numbers | None = None
    joints: dict[str, Numbers] = Field(default_factory=dict)
    state: Numbers | None = None


class Parameters(Table):
    """Factors on the model, known to the filter."""

    mass: Positive = 1.0
    friction: Positive = 1.0
    gain: Positive = 1.0

    @property
    def factors(self) -> dict[str, float]:
        """As `scaled` takes them."""
        return {"mass": self.mass, "friction": self.friction, "gain": self.gain}


class Push(Table):
    """A force on a body, in world coordinates, for a while."""

    body: str
    time: NonNegative
    duration: Positive
    force: Vector3


class Motion(Table):
    """A mocap body's swing about its position."""

    amplitude: Vector3
    period: Positive
    phase: Real = 0.0


class Noise(Table):
    """Standard deviations of the measured state."""

    qpos: Numbers = 0.0
    qvel: Numbers = 0.0
    state: Numbers = 0.0


class Plant(Parameters):
    """What the filter is not told."""

    delay: Annotated[int, Field(ge=0, le=1)] = 0
    noise: Noise = Noise()
    pushes: dict[str, Push] = Field(default_factory=dict)
    motions: dict[str, Motion] = Field(default_factory=dict)


class Rover(Table):
    """Makes the model a rover with the inputs (v, ω), and places and loads it."""

    offset: Vector3 = Field(default_factory=lambda: [0.0, 0.0, 0.0])
    payload: Positive | None = None
    settle: Annotated[NonNegative, Field(le=60)] = 0.0


class System(Table):
    """Equations in place of a model."""

    use: str | None = None
    f: str | None = None
    g: str | None = None
    step: str | None = None
    substeps: int = 10

    @model_validator(mode="after")
    def _one_kind(self) -> "System":
        if self.model_fields_set - {"substeps"} not in ({"use"}, {"f", "g"}, {"step"}):
            raise ValueError("give f and g, or step, or use.")
        return self


class Log(Table):
    """How to read a log of the real robot, where its own names do not say."""

    time: str | None = None
    time_unit: Literal["s", "ms", "us", "ns"] | None = None
    qpos: list[str] | None = None
    qvel: list[str] | None = None
    state: list[str] | None = None
    u: list[str] | None = None
    topics: list[str] | None = None


class Scan(Table):
    """The sensor that feeds the `point_cloud` barriers, and its frame in the model."""

    type: Literal["laser", "cloud"] = "laser"
    site: str | None = None
    body: str | None = None
    timeout: Positive = 0.5

    @model_validator(mode="after")
    def _one_frame(self) -> "Scan":
        if (self.site is None) == (self.body is None):
            raise ValueError("give the scanner's frame as either site or body.")
        return self


class Ros(Table):
    """How `zocbf ros` talks to the robot."""

    command: Literal["twist", "twist_stamped", "array"] | None = None
    twist: list[Annotated[str, Field(pattern=r"^(linear|angular)\.[xyz]$")]] | None = None
    odom_twist: Literal["child", "world"] = "child"
    command_timeout: Positive = 0.5
    state_timeout: Positive = 0.2
    record_seconds: Positive = 600.0
    scan: Scan | None = None


class Settings(Table):
    """A whole scenario file."""

    format_version: int = FORMAT_VERSION
    description: str = ""
    model: str | None = None
    system: System | None = None
    files: list[str] = Field(default_factory=list)
    duration: Positive
    seed: Annotated[int, Field(ge=0)] = 0
    follow: str | None = None
    floor: Real | None = None
    start: Start = Start()
    parameters: Parameters = Parameters()
    plant: Plant = Plant()
    terrain: Use | None = None
    route: Use | None = None
    rover: Rover | None = None
    controller: Use
    barriers: Annotated[dict[str, BarrierUse], Field(min_length=1)]
    filter: Filter
    outcomes: dict[str, OutcomeUse] = Field(default_factory=dict)
    log: Log = Log()
    ros: Ros = Ros()
    randomize: dict[str, Any] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _one_plant(self) -> "Settings":
        if (self.model is None) == (self.system is None):
            raise ValueError('give either model = "file.xml" or a [system] table.')
        return self

    @model_validator(mode="after")
    def _countable_periods(self) -> "Settings":
        if math.isinf(self.duration / self.filter.period):
            raise ValueError("duration is too many times filter.period to count. Shorten it.")
        return self

    @model_validator(mode="after")
    def _distinct_outcomes(self) -> "Settings":
        taken = set(self.outcomes)
        for name, table in self.outcomes.items():
            if table.time_key and table.time_key != name:
                if table.time_key in taken:
                    raise ValueError(
                        f"outcomes.{name}.time_key = {table.time_key!r} would replace another "
                        "outcome of that name. Rename one."
                    )
                taken.add(table.time_key)
        return self

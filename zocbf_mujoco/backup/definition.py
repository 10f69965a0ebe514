"""What the user states about a backup."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

from numpy.typing import ArrayLike

from zocbf_mujoco.barriers.barrier_set import Barrier
from zocbf_mujoco.model.states import States
from zocbf_mujoco.utils import checks
from zocbf_mujoco.utils.checks import Array

Policy = Callable[[States, Array], ArrayLike] | Callable[[Array, Array], ArrayLike]
"""policy(x, u_previous): `x` is `States` for a MuJoCo model, and (n, states) for a system."""


@dataclass(frozen=True)
class Backup:
    """A way to bring the robot to rest, which every returned input must leave open.

    An input is admissible only if, after one period of it, `policy` keeps every barrier >= 0
    until `settled` holds, within `horizon`.
    """

    policy: Policy
    """`policy(x, u_previous)`: the next period's input, (n, m). It is clipped to the limits."""
    horizon: float
    """Seconds that the policy may take."""
    settled: Barrier
    """`settled(x, u)`, >= 0 where the policy would keep the robot safe for ever."""
    _: KW_ONLY
    max_checks: int = 12
    """The most plans to roll out in one period. Each costs up to `horizon` of simulation."""
    coast: float = 0.0
    """A settled robot may still be creeping. It then counts as settled only if every barrier
    would stay >= 0 for this many more seconds at its present rate."""
    dwell: float = 0.0
    """Seconds for which `settled` must go on holding. A rocking robot is still for an instant."""

    def __post_init__(self) -> None:
        checks.function("the backup's policy", self.policy, "policy(x, u_previous)")
        checks.function("the backup's settled", self.settled, "settled(x, u)")
        checks.number("the backup's horizon", self.horizon, positive=True)
        checks.number("the backup's coast", self.coast)
        checks.number("the backup's dwell", self.dwell)
        checks.count("the backup's max_checks", self.max_checks, 3, 1000)

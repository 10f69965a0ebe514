"""A learned policy in an ONNX file, as an inner controller."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from zocbf_mujoco.controllers.inner import InnerController
from zocbf_mujoco.controllers.onnx_graph import Graph
from zocbf_mujoco.errors import NO_RETURN, InputError
from zocbf_mujoco.model.states import States
from zocbf_mujoco.utils import checks
from zocbf_mujoco.utils.checks import Array

Observe = Callable[[States, Array, Array], ArrayLike | Mapping[str, ArrayLike]]
Act = Callable[[States, Array, Array, Any], Any]


def onnx_policy(
    file: str | os.PathLike[str],
    observe: Observe,
    *,
    period: float,
    scale: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    act: Act | None = None,
    memory: ArrayLike | Callable[[States], ArrayLike] | None = None,
) -> InnerController:
    """An `InnerController` that runs a policy from an ONNX file. Needs the extra `onnx`.

    By default ctrl = offset + scale · action, and the memory is the last action. The graph runs on
    one thread, and on whole batches even if its batch axis is fixed at 1. Where a batch would
    change any bit of a row's result, it runs on each row alone.

    Args:
        file: The ONNX file. It is read once, and copies of the controller do not need it.
        observe: `observe(x, u, memory)` gives the graph's input, (n, size), batched like an
            `InnerController`. For a graph with several inputs, it gives a dict by name.
        period: Seconds between the policy's updates, as in its training.
        scale: One factor on the action, or one for each actuator. Default: 1.
        offset: What an action of zero stands for, (nu,), such as the standing pose. Default: 0.
        act: `act(x, u, memory, action)` gives `(ctrl, memory)`, in place of `scale` and `offset`.
            `action` is the graph's output, (n, size); for several outputs, a dict by name.
        memory: The memory after a reset, as in `InnerController`. Default: an action of zero, or
            none with `act`.

    Returns:
        The controller, for `SafetyFilter(inner=...)`. It pickles if `observe` and `act` do.

    Raises:
        ImportError: If the extra is not installed. The message gives the command.
        InputError: If the file is missing or damaged, the graph is random, or an argument does not
            fit it. When the filter is built: if the observation or the action has the wrong shape.
    """
    if not isinstance(file, str | os.PathLike):
        raise InputError(f"file must be the path of an ONNX file, got {file!r}.")
    checks.function("observe", observe, "observe(x, u, memory)")
    checks.number("the policy's period", period, positive=True)
    graph = Graph(Path(file))
    if act is None:
        size = _action_size(graph)
        act = _Affine(
            checks.vector("scale", 1.0 if scale is None else scale, size, broadcast=True),
            checks.vector("offset", 0.0 if offset is None else offset, size, broadcast=True),
        )
        memory = np.zeros(size) if memory is None else memory
    elif scale is not None or offset is not None:
        raise InputError("act takes the place of scale and offset. Apply them inside it.")
    checks.function("act", act, "act(x, u, memory, action)")
    return InnerController(_Policy(graph, observe, act), period, memory)


def _action_size(graph: Graph) -> int:
    shapes = list(graph.outputs.values())
    if len(shapes) != 1 or len(shapes[0]) != 1:
        raise InputError(
            f"{graph.name} gives {graph.outputs} for each row, not one vector. Say with `act` how "
            "that becomes ctrl and memory."
        )
    return shapes[0][0]


@dataclass(frozen=True, eq=False)
class _Affine:
    scale: Array
    offset: Array

    def __call__(self, x: States, u: Array, memory: Array, action: Array) -> tuple[Array, Array]:
        if action.shape[1] != x.model.nu:
            raise InputError(
                f"the policy's action has shape {action.shape}, but the model's controls have "
                f"{(len(u), x.model.nu)}. Check the model, or map one to the other with `act`."
            )
        return self.offset + self.scale * action, action


@dataclass(frozen=True, eq=False)
class _Policy:
    graph: Graph
    observe: Observe
    act: Act

    def __call__(self, x: States, u: Array, memory: Array) -> Any:
        observation = self.observe(x, u, memory)
        if observation is None:
            raise InputError(f"observe {NO_RETURN}")
        if not isinstance(observation, Mapping):
            observation = {next(iter(self.graph.inputs)): observation}
        outputs = self.graph(observation, len(u))
        action = outputs if len(outputs) > 1 else next(iter(outputs.values()))
        return self.act(x, u, memory, action)

"""Runs an ONNX graph on batches, with each row's result the same at every batch size."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from zocbf_mujoco.errors import InputError
from zocbf_mujoco.utils.checks import Array
from zocbf_mujoco.utils.extras import require

_FATAL_ONLY = 4
"""onnxruntime's log level. Its errors are raised as well, and some are expected."""
_Arrays = dict[str, Any]


class _Input(NamedTuple):
    shape: tuple[int | None, ...]
    """Of one row. None where the graph takes any length."""
    dtype: Any
    has_batch_axis: bool


class Graph:
    """The file's own graph on one row defines the result. Batches are used where they match it."""

    def __init__(self, path: Path) -> None:
        """Read the file, and try its graph."""
        self.name = path.name
        _runtime()
        onnx = require("onnx", "onnx", "an ONNX policy")
        try:
            # This also takes in weights that lie in a file beside it.
            model = onnx.load(path, format="protobuf")
            self._as_given: bytes = model.SerializeToString()
            self._sessions: list[Any] = [_session(self._as_given)]
        except OSError as error:
            raise InputError(f"cannot read {error.filename or path}: {error.strerror}.") from None
        except Exception as error:
            raise InputError(
                f"{path} is damaged, or no ONNX model that onnxruntime can run: {error}"
            ) from None
        fed = {each.name for each in self._sessions[0].get_inputs()}
        self.inputs = {
            each.name: _input(onnx, each) for each in model.graph.input if each.name in fed
        }
        if not self.inputs:
            raise InputError(f"{path} has no input, so it is no policy.")
        self._names = [each.name for each in model.graph.output]
        self._batched = _with_free_batch_axis(model)
        self._is_exact: dict[int, bool] = {}
        self.outputs = self._output_shapes()
        """The shape of each output, for one row."""

    def __call__(self, observation: Mapping[str, Any], rows: int) -> dict[str, Array]:
        """Each output, (rows, ...). NaN in a row whose observation is not finite."""
        feed = self._checked(observation, rows)
        if rows not in self._is_exact:
            # Kernels are chosen by size. Real rows may all be alike, which would hide any mixing.
            self._is_exact[rows] = self._agrees(self._probe(rows), rows) and self._agrees(
                feed, rows
            )
        results = self._together(feed) if self._is_exact[rows] else self._alone(feed, rows)
        outputs = [each.astype(np.float64) for each in results]
        for values in feed.values():
            if not (is_finite := np.isfinite(values)).all():
                # A graph that clips its input would turn NaN into a plausible action.
                for output in outputs:
                    output[~is_finite.reshape(rows, -1).all(axis=1)] = np.nan
        return dict(zip(self._names, outputs, strict=True))

    def __getstate__(self) -> dict[str, Any]:
        """Sessions do not pickle, and another machine may have other kernels."""
        return vars(self) | {"_sessions": [], "_is_exact": {}}

    def _checked(self, observation: Mapping[str, Any], rows: int) -> _Arrays:
        if observation.keys() != self.inputs.keys():
            raise InputError(
                f"{self.name} takes the inputs {list(self.inputs)}, but observe gave "
                f"{list(observation)}. Return a dict with those names."
            )
        feed = {}
        for name, (shape, dtype, _) in self.inputs.items():
            try:
                feed[name] = values = np.ascontiguousarray(observation[name], dtype)
            except (TypeError, ValueError) as error:
                raise InputError(f"observe must give an array for {name!r}: {error}") from None
            wanted = (rows, *shape)
            if values.shape != wanted and not _fits(values.shape, wanted):
                raise InputError(
                    f"{self.name} takes {name!r} of shape {wanted} for {rows} state(s), but "
                    f"observe gave shape {values.shape}."
                )
        return feed

    def _probe(self, rows: int) -> _Arrays:
        random = np.random.default_rng(rows)
        return {
            name: random.uniform(-1, 1, (rows, *(each or 1 for each in shape))).astype(dtype)
            for name, (shape, dtype, _) in self.inputs.items()
        }

    def _output_shapes(self) -> dict[str, tuple[int, ...]]:
        probe = self._probe(1)
        first, second = self._alone(probe, 1), self._alone(probe, 1)
        if not _identical(first, second):
            raise InputError(
                f"{self.name} gives different actions for the same observation, so no rollout "
                "could predict it. Export the policy's mean, without sampling."
            )
        return {name: each.shape[1:] for name, each in zip(self._names, first, strict=True)}

    def _agrees(self, feed: _Arrays, rows: int) -> bool:
        try:
            return _identical(self._together(feed), self._alone(feed, rows))
        except Exception:
            # Such as a Reshape with the 1 written into it.
            return False

    def _open(self, index: int) -> Any:
        while len(self._sessions) <= index:
            self._sessions.append(_session(self._batched if self._sessions else self._as_given))
        return self._sessions[index]

    def _together(self, feed: _Arrays) -> list[Any]:
        results: list[Any] = self._open(1).run(self._names, feed)
        return results

    def _alone(self, feed: _Arrays, rows: int) -> list[Any]:
        session, results = self._open(0), []
        for i in range(rows):
            row = {
                name: values[i : i + 1] if self.inputs[name].has_batch_axis else values[i, ...]
                for name, values in feed.items()
            }
            try:
                outputs = session.run(self._names, row)
            except Exception as error:
                raise InputError(f"{self.name} failed on one observation: {error}") from None
            results.append([_without_batch_axis(np.asarray(each)) for each in outputs])
        return [np.stack(each) for each in zip(*results, strict=True)]


def _runtime() -> Any:
    # Its official builds otherwise start an uploader that reports each session over the network.
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    return require("onnxruntime", "onnx", "an ONNX policy")


def _session(model: bytes) -> Any:
    runtime = _runtime()
    options = runtime.SessionOptions()
    # More threads would split sums in varying ways, and would not survive a fork.
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = _FATAL_ONLY
    return runtime.InferenceSession(model, options, providers=["CPUExecutionProvider"])


def _input(onnx: Any, declared: Any) -> _Input:
    tensor = declared.type.tensor_type
    if not tensor.HasField("shape"):
        raise InputError(f"the ONNX input {declared.name!r} must be a tensor of a declared shape.")
    shape = tuple(dim.dim_value if dim.dim_value > 0 else None for dim in tensor.shape.dim)
    has_batch_axis = len(shape) > 1 and shape[0] in (1, None)
    dtype = onnx.helper.tensor_dtype_to_np_dtype(tensor.elem_type)
    return _Input(shape[has_batch_axis:], dtype, has_batch_axis)


def _with_free_batch_axis(model: Any) -> bytes:
    graph = model.graph
    weights = {each.name for each in graph.initializer}
    for each in (*graph.input, *graph.output):
        dims = each.type.tensor_type.shape.dim
        if each.name not in weights and len(dims) > 1 and dims[0].dim_value == 1:
            dims[0].dim_param = "rows"
    # The shapes that the exporter inferred have the 1 in them too.
    del graph.value_info[:]
    serialized: bytes = model.SerializeToString()
    return serialized


def _without_batch_axis(output: Any) -> Any:
    return output[0] if output.ndim > 1 and len(output) == 1 else output


def _fits(shape: tuple[int, ...], wanted: tuple[int | None, ...]) -> bool:
    return len(shape) == len(wanted) and all(
        length in (found, None) for found, length in zip(shape, wanted, strict=True)
    )


def _identical(first: list[Any], second: list[Any]) -> bool:
    return all(
        a.shape == b.shape and a.tobytes() == b.tobytes()
        for a, b in zip(first, second, strict=True)
    )

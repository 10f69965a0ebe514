"""The recording of a run: one zip of JSON, NPY arrays, MJCF and assets. Nothing in it is run."""

import io
import json
import os
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import mujoco
import numpy as np
from pydantic import Field

from zocbf_mujoco.errors import InputError
from zocbf_mujoco.model import mjcf
from zocbf_mujoco.scenario.tables import Table, validate
from zocbf_mujoco.uncertainty.ensemble import scaled
from zocbf_mujoco.utils import files
from zocbf_mujoco.utils.annotations import Positive, Real
from zocbf_mujoco.utils.checks import Array

FORMAT_VERSION = 1
FILE_NAME = "recording.zip"
CANDIDATE_KINDS = ("admissible", "rejected", "chosen", "plan")
_KIND = "zocbf recording"
_MOST_BYTES = 2**32
_MOST_ABOUT_BYTES = 2**24
_MOST_MEMBERS = 50_000
_UNREADABLE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError)


class _About(Table, extra="ignore"):
    period: Positive
    inputs: list[str]
    limits: list[list[Real]]
    constraints: Annotated[list[str], Field(min_length=1)]
    labels: list[str] | None = None
    statuses: list[str]
    follow: Annotated[tuple[Literal["body", "site"], int], Field(strict=False)] | None
    factors: Annotated[list[dict[str, Positive]], Field(max_length=2)]


@dataclass(frozen=True, eq=False)
class Recording:
    """A run, with one row per period in each array, taken at the period's start."""

    model: mujoco.MjModel | None
    """The plant's MjModel. None for a `[system]`, whose state is then in `qpos`."""
    time: Array
    qpos: Array
    qvel: Array
    ctrl: Array
    u: Array
    """The input that was applied."""
    nominal: Array
    h: Array
    """Each constraint at the period's first instant, under the applied input."""
    min_h: Array
    """Each constraint's least value over the period's physics steps."""
    status: tuple[str, ...]
    """A `Status` value, or "unfiltered"."""
    constraints: tuple[str, ...]
    _about: dict[str, Any]
    _arrays: dict[str, Any]


def encode(about: dict[str, Any], arrays: dict[str, Any], model: dict[str, bytes]) -> bytes:
    """A recording's bytes: a zip of the header, the arrays and the model's files."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=3) as archive:
        header = {"kind": _KIND, "format_version": FORMAT_VERSION}
        archive.writestr("about.json", files.to_json(header | about))
        for name, values in arrays.items():
            with archive.open(f"arrays/{name}.npy", "w", force_zip64=True) as member:
                np.save(member, values, allow_pickle=False)
        for name, content in model.items():
            archive.writestr(f"model/{name}", content)
    return buffer.getvalue()


def is_recording(path: Path) -> bool:
    """Whether `path` is a file that says it is a recording, of any version."""
    try:
        with zipfile.ZipFile(path) as archive:
            _read_about(path, archive)
    except (*_UNREADABLE, ValueError):
        return False
    return True


def load_recording(folder: str | os.PathLike[str]) -> Recording:
    """Read a run's recording. Nothing in the file is executed.

    Args:
        folder: A folder that `zocbf run` wrote, or the `recording.zip` in it.

    Returns:
        The run, with its model compiled and one row per period in each array.

    Raises:
        InputError: If there is no recording, or it is damaged, over the limits on size, or in a
            newer format.
    """
    path = Path(folder)
    if path.is_dir():
        path /= FILE_NAME
    if not path.is_file():
        raise InputError(f"there is no recording at {path}. Give a folder made by `zocbf run`.")
    try:
        with zipfile.ZipFile(path) as archive:
            return _decode(path, archive)
    except InputError:
        raise
    except _UNREADABLE as error:
        raise InputError(
            f"{path} is truncated, damaged or no recording ({error}). Copy it again, or rerun."
        ) from None
    except (KeyError, IndexError, TypeError, ValueError, MemoryError) as error:
        raise InputError(f"{path} is damaged: {error}. Copy it again, or rerun.") from None


def _read_about(path: Path, archive: zipfile.ZipFile) -> dict[str, Any]:
    about = None
    if "about.json" in archive.namelist():
        if archive.getinfo("about.json").file_size > _MOST_ABOUT_BYTES:
            raise InputError(f"{path} has an about.json over the limit of 16 MiB. Rerun.")
        try:
            about = json.loads(_read(archive, "about.json"))
        except RecursionError:
            raise ValueError("its about.json is nested too deeply") from None
    if not isinstance(about, dict) or about.get("kind") != _KIND:
        raise InputError(f"{path} is a zip file, but not a recording made by `zocbf run`.")
    return about


def _read_arrays(archive: zipfile.ZipFile) -> dict[str, Any]:
    arrays = {}
    for name in archive.namelist():
        if name.startswith("arrays/") and name.endswith(".npy"):
            # From the stream, so that a member that is no array is refused at its first bytes.
            with archive.open(name) as member:
                values = np.lib.format.read_array(member, allow_pickle=False)
            if values.dtype.kind not in "bfiu":
                raise ValueError(f"{name} holds {values.dtype} values")
            arrays[Path(name).stem] = values
    return arrays


def _check_playable(
    model: mujoco.MjModel | None, about: dict[str, Any], arrays: dict[str, Any]
) -> None:
    time = arrays["time"]
    if time.ndim != 1 or not np.isfinite(time).all():
        raise ValueError("its times are not a list of numbers")
    if np.shape(about["limits"]) != (2, len(about["inputs"])):
        raise ValueError("its limits do not match its inputs")
    if model is not None:
        kind, index = about["follow"]
        if not 0 <= index < getattr(model, f"n{kind}"):
            raise ValueError(f"it follows {kind} {index}, which its model lacks")
        for name, width in (("mocap_pos", 3), ("mocap_quat", 4)):
            if arrays[name].shape[1:] != (model.nmocap, width):
                raise ValueError(f"{name} does not match its model")


def _decode(path: Path, archive: zipfile.ZipFile) -> Recording:
    if len(archive.infolist()) > _MOST_MEMBERS:
        raise InputError(f"{path} holds more than the limit of {_MOST_MEMBERS:,} files.")
    if sum(member.file_size for member in archive.infolist()) > _MOST_BYTES:
        raise InputError(f"{path} unpacks to more than the limit of 4 GiB.")
    about = _read_about(path, archive)
    files.require_version(path, about.get("format_version"), FORMAT_VERSION)
    try:
        validate(_About, about)
    except InputError as error:
        raise ValueError(f"in about.json, {str(error).rstrip('.')}") from None
    arrays = _read_arrays(archive)
    n, m, k = len(arrays["time"]), len(about["inputs"]), len(about["constraints"])
    model, widths = None, {name: arrays[name].shape[1] for name in ("qpos", "qvel", "ctrl")}
    if about["follow"] is not None:
        what = f"the model in {path}"
        model = mjcf.compile_spec(mjcf.unpack(_members(archive, "model/"), what), what)
        for factors in about["factors"]:
            model = scaled(model, **factors)
        widths = {"qpos": model.nq, "qvel": model.nv, "ctrl": model.nu}
    widths |= {"u": m, "nominal": m, "h": k, "min_h": k}
    for name, width in widths.items():
        if arrays[name].shape != (n, width) or not n:
            raise ValueError(f"{name} has shape {arrays[name].shape}, not {(n, width)}")
    # Release 0.2 recorded neither.
    arrays.setdefault("mismatch", np.zeros(n, bool))
    about["labels"] = about.get("labels") or about["constraints"]
    if len(about["labels"]) != k:
        raise ValueError("its labels do not match its constraints")
    for name in ("status", "intervened", "mismatch", "mocap_pos", "mocap_quat"):
        if len(arrays[name]) != n:
            raise ValueError(f"{name} has {len(arrays[name])} rows, not {n}")
    _check_playable(model, about, arrays)
    return Recording(
        model=model,
        time=arrays["time"],
        status=tuple(about["statuses"][i] for i in arrays["status"].reshape(n)),
        constraints=tuple(about["constraints"]),
        _about=about,
        _arrays=arrays,
        **{name: arrays[name] for name in widths},
    )


def _members(archive: zipfile.ZipFile, folder: str) -> dict[str, bytes]:
    names = (name for name in archive.namelist() if name.startswith(folder))
    return {name.removeprefix(folder): _read(archive, name) for name in names}


def _read(archive: zipfile.ZipFile, name: str) -> bytes:
    # Without a count, zipfile inflates everything before it compares with the stated size.
    with archive.open(name) as member:
        return member.read(archive.getinfo(name).file_size + 1)

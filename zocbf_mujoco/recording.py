"""The recording of a run: one zip of JSON, NPY arrays, MJCF and assets. Nothing in it is run."""

import io
import json
import os
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from zocbf_mujoco import files, mjcf
from zocbf_mujoco.checks import Array
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.parameters import scaled

FORMAT_VERSION = 1
FILE_NAME = "recording.zip"
CANDIDATE_KINDS = ("admissible", "rejected", "chosen", "plan")
_KIND = "zocbf recording"
_MOST_BYTES = 2**32


@dataclass(frozen=True, eq=False)
class Recording:
    """A run, with one row per period in each array, taken at the period's start."""

    model: Any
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


def load_recording(folder: str | os.PathLike[str]) -> Recording:
    """Read the recording in a folder that `zocbf run` wrote, or the recording file itself."""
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
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, NotImplementedError) as error:
        raise InputError(
            f"{path} is truncated, damaged or no recording ({error}). Copy it again, or rerun."
        ) from None
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged: {error}. Copy it again, or rerun.") from None


def _decode(path: Path, archive: zipfile.ZipFile) -> Recording:
    if sum(member.file_size for member in archive.infolist()) > _MOST_BYTES:
        raise InputError(f"{path} unpacks to more than the limit of 4 GiB.")
    about = json.loads(archive.read("about.json")) if "about.json" in archive.namelist() else None
    if not isinstance(about, dict) or about.get("kind") != _KIND:
        raise InputError(f"{path} is a zip file, but not a recording made by `zocbf run`.")
    files.require_version(path, about.get("format_version"), FORMAT_VERSION)
    arrays = {
        name.removesuffix(".npy"): np.load(io.BytesIO(content), allow_pickle=False)
        for name, content in _members(archive, "arrays/").items()
    }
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
    for name in ("status", "intervened", "mocap_pos", "mocap_quat"):
        if len(arrays[name]) != n:
            raise ValueError(f"{name} has {len(arrays[name])} rows, not {n}")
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
    return {name.removeprefix(folder): archive.read(name) for name in names}

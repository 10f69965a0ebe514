"""A command's output folder: taken before the work, held alone, and never at a user's cost."""

import contextlib
import json
import os
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import filelock

from zocbf_mujoco.episodes import recording, results
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.utils import files

_HEAD_BYTES = 4096
_CSV_HEADS = {"trace.csv": b"time,status,", "methods.csv": b"method,safe,min_h,"}
_TWIN_FILES = tuple(f"{results.TWIN}/{name}" for name in results.RUN_FILES)
RUN_FILES = (*results.RUN_FILES, *_TWIN_FILES)
COMPARISON_FILES = ("methods.csv", "methods.png")
CALIBRATED, ERRORS_PLOT = "calibrated.toml", "errors.png"
CALIBRATION_FILES = (results.SUMMARY, CALIBRATED, ERRORS_PLOT)
FIGURE_FILES = ("figure-1.png", "figure-2.png", "figure-3.png")


@contextlib.contextmanager
def claimed(out: Path | None, default: str, names: Sequence[str], *, force: bool) -> Iterator[Path]:
    """`out`, or a new `runs/DEFAULT`, locked and ready for the files called `names`.

    Folders that were made for it are removed again if nothing was written.
    """
    wanted = out or results.RUNS
    results.require_writable(wanted, force=True)
    made = [path for path in (wanted, *wanted.parents) if not os.path.lexists(path)]
    try:
        with files.refused_if_unwritable(wanted):
            folder = out or results.fresh_folder(default)
            made = made if out else [folder, *made]
            folder.mkdir(parents=True, exist_ok=True)
        with _locked(folder):
            results.require_writable(folder, force=force)
            _require_replaceable(folder, names)
            yield folder
    finally:
        for path in made:
            with contextlib.suppress(OSError):
                path.rmdir()


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    path = folder / results.LOCK
    if path.is_file() and path.stat().st_size:
        # Locking would empty it.
        raise InputError(f"{path} was not written by zocbf. Move it, or give another --out.")
    lock = filelock.FileLock(path, timeout=0)
    with files.refused_if_unwritable(folder):
        try:
            lock.acquire()
        except filelock.Timeout:
            raise InputError(
                f"another zocbf command is writing to {folder}. Wait, or give another --out."
            ) from None
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            path.unlink()
        lock.release()


def _require_replaceable(folder: Path, names: Sequence[str]) -> None:
    """Even --force replaces only what the same command wrote."""
    for path in (folder / name for name in names):
        if os.path.lexists(path.parent):
            files.require_folder(path.parent)
        # Each command's summary has one name, but none replaces another's.
        is_calibration = CALIBRATED in names and path.name == results.SUMMARY
        if os.path.lexists(path) and not (
            _is_summary(path, "margins") if is_calibration else _is_ours(path)
        ):
            raise InputError(
                f"{path} is no earlier result of this command, so --force does not replace it. "
                "Move it, or give another --out."
            )


def _is_ours(path: Path) -> bool:
    if not path.is_file():
        return False
    if path.name == results.SUMMARY:
        return _is_summary(path, "final_state")
    if path.name == CALIBRATED:
        return _is_summary(path.with_name(results.SUMMARY), "margins")
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if path.name in _CSV_HEADS:
        return head.startswith(_CSV_HEADS[path.name])
    if path.name == recording.FILE_NAME:
        # One that was damaged later is still vouched for by its summary.
        whole = zipfile.is_zipfile(path)
        return recording.is_recording(path) if whole else _is_ours(path.with_name(results.SUMMARY))
    return b"zocbf_mujoco" in head or (b"Matplotlib" in head and _has_company(path))


def _has_company(picture: Path) -> bool:
    """Release 0.2 did not sign its pictures, so they are known by the files beside them."""
    if picture.name in FIGURE_FILES:
        return all(picture.with_name(name).is_file() for name in FIGURE_FILES)
    beside = results.SUMMARY if picture.name == results.PLOT else COMPARISON_FILES[0]
    return _is_ours(picture.with_name(beside))


def _is_summary(path: Path, mark: str) -> bool:
    try:
        summary = json.loads(files.read_text(path, 2**26))
    except (OSError, ValueError, RecursionError):
        return False
    return isinstance(summary, dict) and {"format_version", mark} <= summary.keys()

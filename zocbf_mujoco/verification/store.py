"""A verification's folder: whether it may be written to, and what it was made from."""

import contextlib
import logging
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock

from zocbf_mujoco.episodes import results
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.utils import files
from zocbf_mujoco.verification import bundle, stored_json

_log = logging.getLogger("zocbf_mujoco")
FORMAT_VERSION = 1
_MANIFEST, _BUNDLE, _LOCK = "manifest.json", "scenario.zip", ".lock"
_FILES = (_LOCK, "summary.json", "report.html", "feasibility.csv", "feasibility.png")
_FOLDERS = (".", "worst", "unfiltered", "unfiltered/worst")


class _Manifest(stored_json.Shape):
    seed: int
    filtered: bool
    versions: list[dict[str, str]]


def require_usable(folder: Path, packed: bytes, identity: dict[str, Any]) -> None:
    """Refuse a folder that `claimed` would refuse or could not fill. It creates nothing."""
    try:
        for name in _FOLDERS:
            _require_writable(folder / name)
        _stored_manifest(folder, packed, identity)
    except OSError as error:
        raise _unwritable(folder, error) from None
    for name in _FILES:
        if (folder / name).is_dir():
            raise InputError(f"{folder / name} is a folder. Move it, or give another --out.")
    if (folder / _LOCK).exists():
        _lock(folder).release()


@contextlib.contextmanager
def claimed(folder: Path, packed: bytes, identity: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Holds `folder` for one command, if it is new or was made for the same. Gives its manifest."""
    lock = _lock(folder)
    try:
        manifest = _stored_manifest(folder, packed, identity)
        if manifest is None:
            manifest = {"format_version": FORMAT_VERSION, **identity, "versions": []}
            if not (folder / _BUNDLE).exists():
                files.write_atomically(folder / _BUNDLE, packed)
        if results.versions() not in manifest["versions"]:
            if manifest["versions"]:
                _log.warning(
                    "%s holds episodes from other versions of this package or its libraries, whose "
                    "decisions may differ. They still count. To verify this version alone, give "
                    "another --out.",
                    folder,
                )
            manifest["versions"].append(results.versions())
            files.write_atomically(folder / _MANIFEST, files.to_json(manifest))
        yield manifest
    finally:
        lock.release()


def _require_writable(folder: Path) -> None:
    for path in (folder, *folder.parents):
        try:
            path.lstat()
        except (FileNotFoundError, NotADirectoryError):
            continue
        if not path.is_dir():
            kind = "a file" if path.exists() else "a broken link"
            raise InputError(f"{path} is {kind}, where a folder is needed. Give another --out.")
        # Only trying finds a read-only disk, or a name that the disk does not allow.
        with tempfile.TemporaryDirectory(prefix=".zocbf-", dir=path) as trial:
            for part in set(folder.relative_to(path).parts) - {os.pardir}:
                Path(trial, part).mkdir(exist_ok=True)
        return


def _unwritable(folder: Path, error: OSError) -> InputError:
    return InputError(f"cannot write to {folder}: {error.strerror}. Give another --out.")


def _lock(folder: Path) -> filelock.BaseFileLock:
    lock = filelock.FileLock(folder / _LOCK, timeout=0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout:
        raise InputError(f"another verification is writing to {folder}. Wait for it.") from None
    except OSError as error:
        raise _unwritable(folder, error) from None
    return lock


def _stored_manifest(
    folder: Path, packed: bytes, identity: dict[str, Any]
) -> dict[str, Any] | None:
    """None for a folder that is free. Refuses one that holds anything but this verification."""
    path = folder / _MANIFEST
    if not path.is_file():
        for entry in sorted(folder.iterdir()) if folder.is_dir() else ():
            if not _harmless(entry, packed):
                raise InputError(
                    f"{folder} holds {entry.name}, and is no verification. Give another --out."
                )
        return None
    text = files.read_text(path)
    try:
        manifest = stored_json.parse(text)
        if "format_version" in manifest:
            files.require_version(folder, manifest["format_version"], FORMAT_VERSION)
        else:
            raise ValueError("its format_version is missing")
        stored_json.require(_Manifest, manifest)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(
            f"{path} is damaged, or is no verification's: {error}. Give another --out."
        ) from None
    cause = bundle.stored_difference(folder / _BUNDLE, packed)
    for key, value in identity.items():
        if manifest[key] != value:
            cause = f"its {key} is {manifest[key]}, not {value}"
    if cause:
        raise InputError(f"{folder} holds another verification: {cause}. Give another --out.")
    return manifest


def _harmless(entry: Path, packed: bytes) -> bool:
    """Whether a new verification may share a folder with `entry`."""
    if entry.name == _BUNDLE:
        # Left by a start that was cut short before its manifest.
        return bundle.stored_difference(entry, packed) is None
    if entry.name == _LOCK:
        # Locking empties the file.
        return entry.is_file() and not entry.stat().st_size
    return entry.name.startswith(".")

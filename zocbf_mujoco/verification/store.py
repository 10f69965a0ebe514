"""A verification's folder: what it was made from, and its episodes so far."""

import contextlib
import json
import logging
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock

from zocbf_mujoco import files, results
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.verification import bundle

_log = logging.getLogger("zocbf_mujoco")
FORMAT_VERSION = 1
_MANIFEST, _BUNDLE, _LOCK = "manifest.json", "scenario.zip", ".lock"


@contextlib.contextmanager
def claimed(folder: Path, packed: bytes, identity: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Holds `folder` for one command, if it is new or was made for the same. Gives its manifest."""
    results.require_writable(folder, force=True)
    if folder.is_dir() and not (folder / _MANIFEST).exists():
        strays = [p for p in folder.iterdir() if p.name != _BUNDLE and not p.name.startswith(".")]
        if strays:
            raise InputError(f"{folder} is not empty, and no verification. Give another --out.")
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / _LOCK, timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(f"another verification is writing to {folder}. Wait for it.") from None
    try:
        if (folder / _MANIFEST).exists():
            manifest = _matching_manifest(folder, packed, identity)
        else:
            manifest = {"format_version": FORMAT_VERSION, **identity, "versions": []}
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


def _matching_manifest(folder: Path, packed: bytes, identity: dict[str, Any]) -> dict[str, Any]:
    try:
        manifest = dict(json.loads(files.read_text(folder / _MANIFEST)))
    except (ValueError, TypeError):
        raise InputError(f"{folder / _MANIFEST} is damaged. Give another --out.") from None
    files.require_version(folder, manifest.get("format_version"), FORMAT_VERSION)
    cause = bundle.difference(files.read_bytes(folder / _BUNDLE, 2**32), packed)
    for key, value in identity.items():
        if manifest.get(key) != value:
            cause = f"its {key} is {manifest.get(key)}, not {value}"
    if cause:
        raise InputError(f"{folder} holds another verification: {cause}. Give another --out.")
    return manifest


class Log:
    """One JSON line per episode. Only each line's place in the file is kept in memory."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._offsets: dict[int, int] = {}
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
        self._scan()

    def __contains__(self, index: int) -> bool:
        return index in self._offsets

    def append(self, record: dict[str, Any]) -> None:
        with self._path.open("ab") as file:
            self._offsets[record["index"]] = file.tell()
            file.write(files.to_json(record, indent=None).encode())

    def read(self, indices: Any) -> Iterator[dict[str, Any]]:
        with self._path.open("rb") as file:
            for index in indices:
                file.seek(self._offsets[index])
                yield json.loads(file.readline())

    def sort(self) -> None:
        """Put the lines in order, so that the file does not depend on how it came about."""
        lines = (files.to_json(r, indent=None).encode() for r in self.read(sorted(self._offsets)))
        files.write_atomically(self._path, lines)
        self._scan()

    def _scan(self) -> None:
        self._offsets, offset = {}, 0
        with self._path.open("rb") as file:
            for number, line in enumerate(file, 1):
                if not line.endswith(b"\n"):
                    break
                if line.strip():
                    self._offsets[self._index(line, number)] = offset
                offset += len(line)
        # Cuts off a last line that was torn when the writer died.
        os.truncate(self._path, offset)

    def _index(self, line: bytes, number: int) -> int:
        with contextlib.suppress(ValueError, TypeError, KeyError):
            record = json.loads(line)
            if isinstance(record["safe"], bool) and {"min_h", "error", "drawn"} <= record.keys():
                return int(record["index"])
        raise InputError(
            f"{self._path}, line {number} is damaged. Delete it, and that episode is run again."
        )

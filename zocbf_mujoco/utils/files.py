"""Reading text as people save it, and writing files so that none is ever half there."""

import codecs
import contextlib
import json
import math
import os
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from zocbf_mujoco.errors import InputError

# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, most: int) -> bytes:
    """The file's content. One that is unreadable, or over `most` bytes, is an InputError."""
    try:
        with path.open("rb") as file:
            raw = file.read(most + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from None
    if len(raw) > most:
        raise InputError(f"{path} is larger than the limit of {most // 2**20} MiB for such a file.")
    return raw


def encoding_of(path: Path, raw: bytes) -> str:
    """The encoding of the text file that begins with `raw`. Refuses what is plainly no text."""
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(f"{path} is an archive or an office document. Save it as plain text.")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and len(raw) > 1 and (raw[0] == 0) != (raw[1] == 0):
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return encoding


def read_text(path: Path, most: int = 2**20) -> str:
    """UTF-8, UTF-16 or UTF-32 text with any line ending, as a string with plain newlines."""
    raw = read_bytes(path, most)
    encoding = encoding_of(path, raw)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(
            f"{path}, line {line}: byte 0x{raw[error.start]:02x} is not {encoding.upper()} text. "
            "Save the file as UTF-8."
        ) from None
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


@contextlib.contextmanager
def refused_if_unwritable(path: Path) -> Iterator[None]:
    """Report a failure to prepare `path` for writing as bad input."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"cannot write to {path}: {error.strerror or error}. Choose another place."
        ) from None


def require_folder(folder: Path) -> None:
    """Refuse, before any work is done, a folder that cannot be made or written to."""
    with refused_if_unwritable(folder):
        existing = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
        if not existing.exists():
            raise InputError(
                f"{existing} is a link to {existing.readlink()}, which is not there. "
                "Mend the link, or choose another place."
            )
        if not existing.is_dir():
            raise InputError(f"{existing} is a file, where a folder is needed. Choose another.")
        # Only trying tells of read-only mounts, full disks and names that are too long.
        with tempfile.TemporaryDirectory(prefix=".zocbf-", dir=existing) as trial:
            for part in folder.relative_to(existing).parts:
                Path(trial, part).mkdir(exist_ok=True)
            Path(trial, ".trial").write_bytes(b"\0")


def require_file(path: Path, *, force: bool) -> None:
    """Refuse, before any work is done, a file that cannot or may not be written."""
    require_folder(path.parent)
    with refused_if_unwritable(path), contextlib.suppress(FileNotFoundError):
        path.lstat()
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is a folder or a device, not a file. Use another name.")
        if not force:
            raise InputError(f"{path} exists. Move it, or give --force to overwrite it.")


def write_atomically(path: Path, content: bytes | str | Iterable[bytes]) -> None:
    """Replace `path` whole or not at all. An `OSError` names `path`."""
    partial = path.with_name(f".{path.name[:40]}.{uuid.uuid4().hex[:8]}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            content = content.encode(errors="replace") if isinstance(content, str) else content
            file.writelines([content] if isinstance(content, bytes) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        if error.filename in (None, str(partial)):
            raise OSError(error.errno, error.strerror, str(path)) from error
        raise
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def to_json(value: Any, indent: int | None = 2) -> str:
    """Strict JSON, with null for a number that is not finite."""
    return json.dumps(_plain(value), indent=indent, allow_nan=False) + "\n"


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def require_version(what: object, found: Any, supported: int) -> None:
    """Refuse a file whose format this release does not know."""
    if not isinstance(found, int) or isinstance(found, bool) or found < 1:
        raise InputError(f"{what} has no valid format_version (found {found!r}).")
    if found > supported:
        raise InputError(
            f"{what} has format_version {found}, and this release reads up to {supported}. "
            "Upgrade zocbf_mujoco."
        )

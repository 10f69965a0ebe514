"""A user's height map. It reads as a map does: the first row is the north edge, +y."""

import io
import logging
import tokenize
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from zocbf_mujoco.errors import InputError
from zocbf_mujoco.robots.rover.height_tables import SHRINK, read_table
from zocbf_mujoco.robots.rover.terrain import Size, Terrain, require_size
from zocbf_mujoco.utils import files
from zocbf_mujoco.utils.annotations import Real
from zocbf_mujoco.utils.checks import Array

_MOST_BYTES = 2**27
_MOST_METRES = 1e9
_NO_DATA = (-9999, -32767, -32768, -99999)
_log = logging.getLogger(__name__)


def height_map(
    locate: Callable[[str], Path],
    file: str,
    size: Size,
    scale: Real | None = None,
    header: bool | None = None,
    row_labels: bool | None = None,
) -> Terrain:
    """Values times `scale` are metres. A PNG's values run from 0, black, to 1, white.

    `header` and `row_labels` say whether a CSV's first row and first column are labels.
    """
    path = locate(file)
    kind = path.suffix.lower()
    if kind not in (".png", ".npy", ".csv"):
        raise InputError(f"{path} must be a .png, .npy or .csv file.")
    if kind == ".png" and scale is None:
        raise InputError("a PNG has no unit. Set scale to the height of white, in metres.")
    if kind == ".csv":
        values = read_table(path, files.read_text(path, _MOST_BYTES), header, row_labels)
    elif header or row_labels:
        raise InputError(f"header and row_labels are for a CSV, not for {path}. Remove them.")
    else:
        values = _png(path) if kind == ".png" else _npy(path)
    if values.ndim != 2 or min(values.shape) < 2:
        raise InputError(f"{path} must be a table of at least 2 by 2 heights, not {values.shape}.")
    require_size(values.size, SHRINK)
    with np.errstate(all="ignore"):
        metres = values * (1.0 if scale is None else scale)
    for row, column in np.argwhere(~(abs(metres) < _MOST_METRES))[:1]:
        fix = "It is transparent; paint it." if kind == ".png" else "Fill it in."
        if np.isfinite(values[row, column]):
            fix = f"It would be {metres[row, column]:g} m; check it, and scale."
        elif kind == ".csv" and row == column == 0:
            fix = "Fill it in, or set header = true and row_labels = true if those are labels."
        raise InputError(f"{path}: row {row + 1}, column {column + 1} has no height. {fix}")
    if values.min() in _NO_DATA:
        _log.warning("%s has %g, which often marks a gap, as a height.", path, values.min())
    return Terrain(metres[::-1], (size[0], size[1]))


def _png(path: Path) -> Array:
    raw = files.read_bytes(path, _MOST_BYTES)
    try:
        colour, alpha = _pixels(raw)
    except InputError:
        raise
    except Image.DecompressionBombError:
        raise InputError(f"{path} has far more pixels than a terrain may. {SHRINK}") from None
    except (OSError, SyntaxError, ValueError) as error:
        raise InputError(f"{path} is not a readable PNG ({type(error).__name__}).") from None
    if np.ptp(colour[alpha > 0], axis=1).max(initial=0) > 0.02:
        raise InputError(f"{path} has colours, which give no height. Save it in greyscale.")
    if alpha.all() and np.ptp(alpha):
        _log.warning("%s is partly transparent. Only its grey gives the heights.", path)
    grey: Array = np.where(alpha > 0, colour[:, :, colour.shape[2] // 2], np.nan)
    return grey


def _pixels(raw: bytes) -> tuple[Array, Array]:
    """One or three colour channels, and the opacity, from 0 to 1 at the file's full depth."""
    with Image.open(io.BytesIO(raw)) as image:
        require_size(image.width * image.height, SHRINK)
        layout = image.tile[0].args if image.format == "PNG" and image.tile else None
        clear = image.info.get("transparency")
        if image.mode == "F" or (image.mode == "I" and layout is None):
            raise InputError(f"this PNG is a {image.format} by another name. Save it as a PNG.")
        if image.mode.startswith("I"):
            samples = np.asarray(image)[:, :, None]
        # Pillow keeps only the high bytes of these, unless it is told of another layout.
        elif layout == "LA;16B":
            samples = _bytes_as(raw, "RGBA").view(">u2")
        elif layout in ("RGB;16B", "RGBA;16B"):
            samples = 256.0 * np.asarray(image) + _bytes_as(raw, f"{image.mode};16L")
        else:
            pixels = np.asarray(image.convert("RGBA"), dtype=np.float64) / 255
            return pixels[:, :, :3], pixels[:, :, 3]
    pixels = samples / 65535
    if pixels.shape[2] in (2, 4):
        return pixels[:, :, :-1], pixels[:, :, -1]
    return pixels, np.where((samples == (-1 if clear is None else clear)).all(axis=2), 0.0, 1.0)


def _bytes_as(raw: bytes, layout: str) -> Any:
    with Image.open(io.BytesIO(raw)) as image:
        image.tile = [tile._replace(args=layout) for tile in image.tile]
        return np.array(image)


def _npy(path: Path) -> Array:
    raw = files.read_bytes(path, _MOST_BYTES)
    try:
        values = np.lib.format.read_array(io.BytesIO(raw), allow_pickle=False)
    except (ValueError, EOFError, MemoryError, OverflowError, tokenize.TokenError) as error:
        raise InputError(f"{path} is not a plain NPY array: {error}") from None
    if values.dtype.kind not in "fiu":
        raise InputError(f"{path} holds {values.dtype} values, not heights.")
    require_size(values.size, SHRINK)
    if values.ndim == 3 and 1 in values.shape:
        values = values.squeeze()
    return values.astype(np.float64)

"""A user's height map. It reads as a map does: the first row is the north edge, +y."""

import csv
import io
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np
from PIL import Image

from zocbf_mujoco import files
from zocbf_mujoco.checks import Array
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.rover.terrain import Size, Terrain, require_size
from zocbf_mujoco.tables import Real

_MOST_BYTES = 2**27
_SHRINK = "Scale the map down."


def height_map(
    locate: Callable[[str], Path], file: str, size: Size, scale: Real | None = None
) -> Terrain:
    """Values times `scale` are metres. A PNG's values run from 0, black, to 1, white."""
    path = locate(file)
    kind = path.suffix.lower()
    if kind not in _READERS:
        raise InputError(f"{path} must be a .png, .npy or .csv file.")
    if kind == ".png" and scale is None:
        raise InputError("a PNG has no unit. Set scale to the height of white, in metres.")
    values = _READERS[kind](path)
    if values.ndim != 2 or min(values.shape) < 2:
        raise InputError(f"{path} must be a table of at least 2 by 2 heights, not {values.shape}.")
    require_size(values.size, _SHRINK)
    for row, column in np.argwhere(~np.isfinite(values))[:1]:
        raise InputError(f"{path}: row {row + 1}, column {column + 1} has no height. Fill it in.")
    return Terrain(values[::-1] * (1.0 if scale is None else scale), (size[0], size[1]))


def _png(path: Path) -> Array:
    try:
        with Image.open(io.BytesIO(files.read_bytes(path, _MOST_BYTES))) as image:
            require_size(image.width * image.height, _SHRINK)
            if image.mode.startswith("I"):
                return np.asarray(np.asarray(image) / 65535, dtype=np.float64)
            pixels = np.asarray(image.convert("RGBA"), dtype=float) / 255
    except (OSError, SyntaxError, Image.DecompressionBombError) as error:
        raise InputError(f"{path} is not a readable PNG ({type(error).__name__}).") from None
    if np.ptp(pixels[:, :, :3], axis=2).max() > 0.02:
        raise InputError(f"{path} has colours, which give no height. Save it in greyscale.")
    grey: Array = np.where(pixels[:, :, 3] > 0, pixels[:, :, 1], np.nan)
    return grey


def _npy(path: Path) -> Array:
    raw = files.read_bytes(path, _MOST_BYTES)
    try:
        values = np.lib.format.read_array(io.BytesIO(raw), allow_pickle=False)
    except (ValueError, EOFError, MemoryError) as error:
        raise InputError(f"{path} is not a plain NPY array: {error}") from None
    if values.dtype.kind not in "fiu":
        raise InputError(f"{path} holds {values.dtype} values, not heights.")
    return values.astype(np.float64)


def _csv(path: Path) -> Array:
    lines = [
        (number, line.strip())
        for number, line in enumerate(files.read_text(path, _MOST_BYTES).split("\n"), 1)
        if line.strip(',;" \t\xa0') and not line.startswith(("# ", "sep=", '"sep='))
    ]
    delimiter = next((mark for mark in ";\t," if lines and mark in lines[-1][1]), " ")
    rows: list[list[float]] = []
    for number, line in lines:
        where = f"{path}, line {number}"
        cells = next(
            csv.reader([line.rstrip(delimiter)], delimiter=delimiter, skipinitialspace=True)
        )
        rows.append([_height(cell, where, delimiter) for cell in cells])
        if len(rows[-1]) != len(rows[0]):
            raise InputError(f"{where} has {len(cells)} heights, but the first has {len(rows[0])}.")
    if rows and len(rows[0]) > 2 and rows[0] == list(range(len(rows[0]))):
        raise InputError(f"{path} begins with the column numbers 0, 1, 2. Save it with no header.")
    return np.array(rows)


def _height(cell: str, where: str, delimiter: str) -> float:
    if delimiter != ";" and re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", cell.strip()):
        raise InputError(
            f"{where}: {cell!r} may be thousands or a decimal. Write it with no comma."
        )
    try:
        # A comma that survived the split is a decimal one.
        return float(cell.replace(",", ".").replace("−", "-"))
    except ValueError:
        raise InputError(
            f"{where}: {cell!r} is not a height. Keep only the numbers, with no header or labels."
        ) from None


_READERS = {".png": _png, ".npy": _npy, ".csv": _csv}

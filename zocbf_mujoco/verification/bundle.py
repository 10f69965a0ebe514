"""A scenario with all its files as bytes: what workers receive, and what a folder remembers."""

import io
import json
import os
import zipfile
from pathlib import Path
from typing import Any

from zocbf_mujoco.errors import InputError
from zocbf_mujoco.model import mjcf
from zocbf_mujoco.scenario.loader import Scenario
from zocbf_mujoco.scenario.world import World
from zocbf_mujoco.utils import files
from zocbf_mujoco.verification import stored_json

_MOST_FILE_BYTES = 2**30
_INDEX = "scenario.json"
_SPARE_BYTES = 2**24


def pack(scenario: Scenario, *, filtered: bool) -> bytes:
    """Also builds the scenario once, so that a mistake in it is refused before any episode."""
    world, settings = World(scenario), scenario.settings
    if filtered:
        world.safety_filter(threads=1)
    names = [*world.code.modules, *settings.files]
    if settings.terrain is not None and "file" in settings.terrain.arguments:
        names.append(settings.terrain.arguments["file"])
    named = {name: Path(os.path.normpath(scenario.path(name))) for name in names}
    paths = {*named.values(), *world.code.imported}
    root = Path(os.path.commonpath([scenario.folder, *paths]))
    places = {path: f"files/{path.relative_to(root).as_posix()}" for path in paths}
    members = {place: files.read_bytes(path, _MOST_FILE_BYTES) for path, place in places.items()}
    located = {name: places[path] for name, path in named.items()}
    if settings.model is not None:
        model = mjcf.pack(mjcf.load_spec(scenario.path(settings.model)))
        members |= {f"model/{name}": content for name, content in model.items()}
        located[settings.model] = "model/model.xml"
    index = {
        "name": scenario.name,
        "document": scenario.document,
        "overrides": scenario.overrides,
        "places": located,
    }
    members[_INDEX] = json.dumps(index, default=str).encode()
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name in sorted(members):
            archive.writestr(zipfile.ZipInfo(name), members[name], zipfile.ZIP_DEFLATED, 1)
    return buffer.getvalue()


def unpack(bundle: bytes, folder: Path, home: Path | None) -> Scenario:
    """The scenario, with its files written to `folder`.

    On the machine that has the scenario's own folder, `home`, Python files run from there, so
    that they find data which the scenario does not list.
    """
    with zipfile.ZipFile(io.BytesIO(bundle)) as archive:
        archive.extractall(folder)
    index = json.loads((folder / _INDEX).read_bytes())
    relocated = {
        name: folder / place
        for name, place in index["places"].items()
        if home is None or not name.endswith(".py")
    }
    name, document, overrides = index["name"], index["document"], index["overrides"]
    return Scenario(name, name, home or folder, document, overrides, relocated=relocated)


def stored_difference(path: Path, current: bytes) -> str | None:
    """The `difference` of the bundle at `path`. One far larger than `current` is not read."""
    if not path.is_file():
        return f"its {path.name} is missing"
    if path.stat().st_size > _most_bytes(current):
        return f"its {path.name} is far larger than this scenario's"
    return difference(path.read_bytes(), current)


def difference(stored: bytes, current: bytes) -> str | None:
    """What makes two bundles give other episodes, if anything does."""
    if stored == current:
        return None
    new = _contents(current)
    try:
        if _unpacked_bytes(stored) > _most_bytes(current):
            return "its scenario.zip unpacks to something far larger than this scenario"
        old = _contents(stored)
    # Damage can surface as almost any error of zipfile, zlib or the scenario's validation.
    except Exception as error:
        return f"its scenario.zip is damaged ({str(error)[:200].rstrip('.')})"
    for name in sorted(old.keys() | new.keys()):
        if old.get(name) != new.get(name):
            return f"{name} differs"
    return None


def _unpacked_bytes(bundle: bytes) -> int:
    with zipfile.ZipFile(io.BytesIO(bundle)) as archive:
        return sum(member.file_size for member in archive.infolist())


def _most_bytes(bundle: bytes) -> int:
    """The most that another spelling of the same scenario could take."""
    return 2 * _unpacked_bytes(bundle) + _SPARE_BYTES


def _members(bundle: bytes) -> dict[str, bytes]:
    members = {}
    with zipfile.ZipFile(io.BytesIO(bundle)) as archive:
        for member in archive.infolist():
            # Only these two are unpacked no further than the size that the archive states.
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError("it is not compressed with Deflate")
            if not member.is_dir():
                with archive.open(member) as file:
                    members[member.filename] = file.read(member.file_size)
    return members


def _contents(bundle: bytes) -> dict[str, Any]:
    members = _members(bundle)
    index = stored_json.parse(members.pop(_INDEX))
    scenario = Scenario("", "", Path(), index["document"], index["overrides"])
    model = {k.removeprefix("model/"): v for k, v in members.items() if k.startswith("model/")}
    try:
        # Written anew, since another MuJoCo release may spell the same model otherwise.
        contents: dict[str, Any] = {
            "the model": model and mjcf.pack(mjcf.unpack(model, "the model"))
        }
    except InputError:
        contents = {"the model": model}
    settings = scenario.settings.model_dump(exclude={"description", "model", "randomize"})
    contents |= {f"the scenario's {key}": value for key, value in settings.items()}
    contents["the scenario's randomize"] = {
        each.key: (each.low.tolist(), each.high.tolist(), each.integer) for each in scenario.ranges
    }
    return contents | {
        name.removeprefix("files/"): content
        for name, content in members.items()
        if name.startswith("files/")
    }

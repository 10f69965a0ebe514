"""Loading MJCF with clear errors, and packing it with its assets."""

import contextlib
import io
import logging
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path

import mujoco

from zocbf_mujoco.errors import InputError
from zocbf_mujoco.model import urdf
from zocbf_mujoco.model.quiet import quiet_mujoco

_AS_UTF8 = "Save the model, and the files that it includes, as UTF-8."
_log = logging.getLogger(__name__)


@contextlib.contextmanager
def _explained(what: object) -> Iterator[None]:
    try:
        with quiet_mujoco:
            yield
    except InputError:
        raise
    except UnicodeDecodeError as error:
        complaint = " ".join(error.object.decode(errors="replace").split())
        raise InputError(f"{what} is not UTF-8 text ({complaint}). {_AS_UTF8}") from None
    except (ValueError, mujoco.FatalError) as error:
        complaint = " ".join(str(error).split())
        # That is how an included file in UTF-16 fails.
        if "Include error" in complaint and "Line number=1 " in complaint:
            complaint += f". If the included file is UTF-16: {_AS_UTF8}"
        raise InputError(f"{what} is not a valid model: {complaint}") from None


def load_spec(path: Path) -> mujoco.MjSpec:
    """Parse an MJCF or a URDF. MuJoCo's complaints become an InputError that names the file."""
    if not path.is_file():
        raise InputError(f"there is no model file {path}.")
    if path.suffix != path.suffix.lower():
        raise InputError(
            f"MuJoCo needs a lower-case ending. Rename {path} to {path.stem}{path.suffix.lower()}."
        )
    try:
        with path.open("rb") as file:
            head = file.read(4)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from None
    if path.suffix == ".xml" and b"\0" in head:
        raise InputError(f"{path} is UTF-16, which MuJoCo cannot read. Save it as UTF-8.")
    with _explained(path):
        spec = mujoco.MjSpec.from_file(str(path))
        if (joints := urdf.joints_of(path)) is not None:
            urdf.complete(spec, path, joints)
    return spec


def compile_spec(spec: mujoco.MjSpec, what: object) -> mujoco.MjModel:
    """Compile `spec`. MuJoCo's complaints become an InputError that calls it `what`."""
    with _explained(what):
        model = spec.compile()
    try:
        model.names.decode()
    except UnicodeDecodeError:
        _log.warning("%s has a name that is not UTF-8, and cannot be read. %s", what, _AS_UTF8)
    return model


def pack(spec: mujoco.MjSpec) -> dict[str, bytes]:
    """`model.xml` and every asset, by name. They compile to the same model, bit for bit."""
    spec.compiler.savecompiled = False  # type: ignore[attr-defined, unused-ignore]
    with tempfile.TemporaryDirectory() as folder, _explained("the model"):
        archive = Path(folder) / "model.mjz"
        spec.encode(str(archive))  # type: ignore[attr-defined, unused-ignore]
        with zipfile.ZipFile(archive) as packed:
            return {name: packed.read(name) for name in sorted(packed.namelist())}


def unpack(files: dict[str, bytes], what: object) -> mujoco.MjSpec:
    """The reverse of `pack`."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    with _explained(what):
        return mujoco.MjSpec.from_zip(buffer)

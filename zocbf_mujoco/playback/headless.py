"""An OpenGL context without a display."""

import importlib
import os
import subprocess
import sys
from typing import Any

import mujoco

from zocbf_mujoco.errors import ZocbfError

_PROBE = "import mujoco; mujoco.Renderer(mujoco.MjModel.from_xml_string('<mujoco/>'), 8, 8).close()"


def gl_context(width: int, height: int) -> Any:
    """By MUJOCO_GL if that is set; else, on Linux, the first of EGL and OSMesa that works."""
    chosen = os.environ.get("MUJOCO_GL")
    if sys.platform != "linux":
        return mujoco.GLContext(width, height)  # type: ignore[attr-defined, unused-ignore]
    for backend in [chosen] if chosen else ["egl", "osmesa"]:
        if _works(backend):
            if backend not in ("egl", "osmesa"):
                return mujoco.GLContext(width, height)  # type: ignore[attr-defined, unused-ignore]
            return importlib.import_module(f"mujoco.{backend}").GLContext(width, height)
    tried = f"MUJOCO_GL={chosen} does not work" if chosen else "neither EGL nor OSMesa works"
    raise ZocbfError(
        f"a video needs OpenGL, and {tried}. Install OSMesa: `apt install libosmesa6` on Debian "
        "and Ubuntu, `dnf install mesa-libOSMesa` on Fedora. Or use --html."
    )


def _works(backend: str) -> bool:
    # In another process, because a failed attempt can crash, and fixes PyOpenGL's platform.
    environment = os.environ | {"MUJOCO_GL": backend}
    probe = subprocess.run([sys.executable, "-c", _PROBE], env=environment, capture_output=True)
    return probe.returncode == 0

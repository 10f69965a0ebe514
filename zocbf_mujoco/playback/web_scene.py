"""A story's scene in viser."""

import contextlib
import copy
import errno
import io
import math
import socket
from collections.abc import Iterator
from typing import Any

import mujoco
import numpy as np

from zocbf_mujoco.errors import InputError
from zocbf_mujoco.playback.story import GHOST, Frame, Story
from zocbf_mujoco.playback.web_flexes import DRAWN_GROUPS, WebFlexes
from zocbf_mujoco.utils import extras

_PORTS = 100
_SDF, _MESH = int(mujoco.mjtGeom.mjGEOM_SDF), int(mujoco.mjtGeom.mjGEOM_MESH)


@contextlib.contextmanager
def viser_server(host: str, port: int) -> Iterator[Any]:
    """A running viser server that prints nothing, and stops on exit. Port 0 takes a free one."""
    viser = extras.require("viser", "web", "playback in a browser")
    port = _free_port(host, port)
    # viser prints a banner and a farewell, and standard output is for results.
    with contextlib.redirect_stdout(io.StringIO()):
        server = viser.ViserServer(host=host, port=port, label="zocbf", verbose=False)
    try:
        server.gui.configure_theme(show_share_button=False, show_logo=False, control_width="large")
        yield server
    finally:
        with contextlib.redirect_stdout(io.StringIO()):
            server.stop()


def _free_port(host: str, first: int) -> int:
    """viser would wait for ever for a server that cannot start."""
    for port in range(first, min(first + _PORTS, 2**16)):
        try:
            family, *_, address = socket.getaddrinfo(host or None, port, type=socket.SOCK_STREAM)[0]
            socket.create_server(address, family=family).close()
        except (OSError, UnicodeError) as error:
            cause = error
            if getattr(error, "errno", None) not in (errno.EADDRINUSE, errno.EACCES):
                break
        else:
            return port
    raise InputError(f"cannot serve on {host}:{first}: {cause}. Give another --host or --port.")


class WebScene:
    """The world moves and the camera stays, so a file can follow the robot and still be orbited."""

    def __init__(self, server: Any, story: Story) -> None:
        self._convert = extras.require("mjviser.conversions", "web", "playback in a browser")
        self._scene = scene = server.scene
        self._world = scene.add_frame("/world", show_axes=False)
        self._bodies = [self._add(story.model, story.track.pose(0), ghost=False)]
        if story.ghost is not None:
            self._bodies.append(self._add(story.ghost.model, story.ghost.pose(0), ghost=True))
        self._flexes = [
            WebFlexes(scene, each.model, each.pose(0), None if each is story.track else GHOST)
            for each in story.tracks
        ]
        self._lines = scene.add_line_segments(
            "/world/lines", np.zeros((1, 2, 3)), (0, 0, 0), thickness=3, thickness_units="screen"
        )
        distance, azimuth, elevation = story.camera()
        a, e = math.radians(azimuth), math.radians(elevation)
        self.eye = -distance * np.array(
            [math.cos(e) * math.cos(a), math.cos(e) * math.sin(a), math.sin(e)]
        )
        server.initial_camera.position, server.initial_camera.look_at = self.eye, (0, 0, 0)
        server.initial_camera.fov = math.radians(45)

    def show(self, frame: Frame) -> None:
        """Move the bodies and replace the lines, in every connected browser."""
        self._world.position = -frame.focus
        both = frame.data, frame.ghost
        for bodies, flexes, data in zip(self._bodies, self._flexes, both, strict=False):
            assert data is not None
            flexes.show(data)
            for body, handle in bodies.items():
                handle.position, handle.wxyz = data.xpos[body], data.xquat[body]
        self._lines.visible = bool(len(frame.segments))
        if len(frame.segments):
            self._lines.points = frame.segments.astype(np.float32)
            self._lines.colors = (255 * frame.colours[:, None].repeat(2, axis=1)).astype(np.uint8)

    def _add(self, model: mujoco.MjModel, data: mujoco.MjData, *, ghost: bool) -> dict[int, Any]:
        """Adds each body's geoms under a frame of its own. Returns the frames that move."""
        moving = {}
        if (is_sdf := model.geom_type == _SDF).any():
            # mjviser knows no SDF, but each has a mesh.
            model = copy.copy(model)
            model.geom_type[is_sdf] = _MESH
        drawn = (model.geom_group < DRAWN_GROUPS) & (model.geom_rgba[:, 3] > 0)
        for body in np.unique(model.geom_bodyid[drawn]).tolist():
            fixed = self._convert.is_fixed_body(model, body)
            if fixed and ghost:
                continue
            name = f"/world/{'ghost' if ghost else 'body'}{body}"
            pose = {"position": data.xpos[body].copy(), "wxyz": data.xquat[body].copy()}
            frame = self._scene.add_frame(name, show_axes=False, **pose)
            if not fixed:
                moving[body] = frame
            geoms = np.flatnonzero(drawn & (model.geom_bodyid == body)).tolist()
            for geom in geoms:
                self._add_geom(f"{name}/{geom}", model, geom, ghost)
        return moving

    def _add_geom(self, name: str, model: mujoco.MjModel, geom: int, ghost: bool) -> None:
        if model.geom_type[geom] == int(mujoco.mjtGeom.mjGEOM_PLANE):
            pose = {"position": model.geom_pos[geom], "wxyz": model.geom_quat[geom]}
            self._scene.add_grid(name, infinite_grid=True, fade_distance=50, **pose)
            return
        mesh = self._convert.merge_geoms(model, [geom])
        if ghost:
            self._scene.add_mesh_simple(name, mesh.vertices, mesh.faces, color=GHOST, opacity=0.55)
            return
        is_terrain = model.geom_type[geom] == int(mujoco.mjtGeom.mjGEOM_HFIELD)
        if is_terrain and getattr(mesh.visual, "uv", None) is not None:
            # mjviser stretches one tile over the whole field.
            mesh.visual.uv = mesh.visual.uv * model.hfield_size[model.geom_dataid[geom], :2]
        self._scene.add_mesh_trimesh(name, mesh, cast_shadow=not is_terrain)

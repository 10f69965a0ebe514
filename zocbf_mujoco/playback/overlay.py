"""Adds a frame's ghost and lines to a MuJoCo scene."""

import mujoco
import numpy as np

from zocbf_mujoco.playback.story import GHOST, Frame, Story

_LINE_WIDTH = 0.0035
"""As a share of the model's extent."""


def aim(camera: mujoco.MjvCamera, story: Story) -> None:
    """Set the camera's distance and angles. Where it looks is left to each frame."""
    camera.distance, camera.azimuth, camera.elevation = story.camera()


def add_overlay(scene: mujoco.MjvScene, story: Story, frame: Frame) -> None:
    """Append the ghost's moving geoms and the frame's lines, as far as the scene has room."""
    if frame.ghost is not None and story.ghost is not None:
        first = scene.ngeom
        moving = int(mujoco.mjtCatBit.mjCAT_DYNAMIC)
        options = mujoco.MjvOption(), mujoco.MjvPerturb()
        mujoco.mjv_addGeoms(story.ghost.model, frame.ghost, *options, moving, scene)
        for geom in scene.geoms[first : scene.ngeom]:
            geom.rgba[:], geom.matid, geom.transparent = (*GHOST, 0.55), -1, 1
    # Capsules, because many drivers draw every line one pixel wide.
    capsule, zero, width = (
        mujoco.mjtGeom.mjGEOM_CAPSULE,
        np.zeros(9),
        _LINE_WIDTH * story.model.stat.extent,
    )
    long_enough = abs(frame.segments[:, 1] - frame.segments[:, 0]).max(axis=1) > 1e-9
    lines = zip(frame.segments[long_enough], frame.colours[long_enough], strict=True)
    for geom, ((start, end), colour) in zip(scene.geoms[scene.ngeom :], lines, strict=False):
        mujoco.mjv_initGeom(
            geom, capsule, zero[:3], zero[:3], zero, np.append(colour, 1).astype("f")
        )
        mujoco.mjv_connector(geom, capsule, width, start, end)
        geom.emission, geom.category = 0.3, int(mujoco.mjtCatBit.mjCAT_DECOR)
        scene.ngeom += 1

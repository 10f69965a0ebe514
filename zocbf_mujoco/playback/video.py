"""Writes a story as MP4 or GIF."""

import contextlib
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import mujoco
import numpy as np
from PIL import Image

from zocbf_mujoco.errors import ZocbfError
from zocbf_mujoco.playback import overlay
from zocbf_mujoco.playback.headless import gl_context
from zocbf_mujoco.playback.panel import WIDTH, draw_panel
from zocbf_mujoco.playback.story import Story
from zocbf_mujoco.utils import extras, files
from zocbf_mujoco.utils.checks import Array

_PALETTE = "split[a][b];[a]palettegen=max_colors=80[p];[b][p]paletteuse=dither=none"
_ENCODERS = {
    ".mp4": ["-vcodec", "libx264", "-pix_fmt", "yuv420p", "-crf", "15"],
    ".gif": ["-vcodec", "gif", "-pix_fmt", "pal8", "-vf", _PALETTE],
}
_MOST_GEOMS = 5000
_MOST_PANEL_SHARE = 0.4


def write_video(
    story: Story,
    path: Path,
    times: Array,
    *,
    size: tuple[int, int],
    fps: float,
    shadows: bool,
    progress: Callable[[int, int], None],
) -> None:
    """`path` ends in .mp4 or .gif, which chooses the format."""
    kind = path.suffix.lower()
    ffmpeg = extras.require("imageio_ffmpeg", "video", "--video").get_ffmpeg_exe()
    with tempfile.TemporaryDirectory() as folder, _camera(story, size, shadows) as shoot:
        partial, log = Path(folder) / f"video{kind}", Path(folder) / "log"
        source = f"-v error -f rawvideo -pix_fmt rgb24 -s {size[0]}x{size[1]} -r {fps} -i -"
        command = [ffmpeg, *source.split(), *_ENCODERS[kind], partial]
        # imageio-ffmpeg's own writer never looks at how ffmpeg ended.
        with log.open("wb") as errors:
            encoder = subprocess.Popen(command, stdin=subprocess.PIPE, stderr=errors)
            assert encoder.stdin is not None
            with contextlib.suppress(BrokenPipeError), encoder:
                for done, time in enumerate(times, 1):
                    encoder.stdin.write(shoot(time).tobytes())
                    progress(done, len(times))
        if encoder.wait() or log.stat().st_size:
            said = " ".join(log.read_text(errors="replace").split()) or f"status {encoder.wait()}"
            raise ZocbfError(
                f"ffmpeg failed ({said[-300:]}), so {path} was not written. Check that "
                f"{tempfile.gettempdir()} has room."
            )
        files.write_atomically(path, partial.read_bytes())


@contextlib.contextmanager
def _camera(
    story: Story, size: tuple[int, int], shadows: bool
) -> Iterator[Callable[[float], Image.Image]]:
    model, view = story.model, mujoco.MjrRect(0, 0, *size)
    model.vis.global_.offwidth, model.vis.global_.offheight = size
    model.vis.quality.shadowsize = 2048 * shadows
    # The trail is hundreds of capsules, and software rendering pays for each triangle.
    model.vis.quality.numslices, model.vis.quality.numstacks = 14, 8
    gl = gl_context(*size)
    gl.make_current()
    context = mujoco.MjrContext(model, mujoco.mjtFontScale.mjFONTSCALE_100)
    mujoco.mjr_setBuffer(mujoco.mjtFramebuffer.mjFB_OFFSCREEN, context)
    scene, camera = mujoco.MjvScene(model, _MOST_GEOMS + 2 * model.ngeom), mujoco.MjvCamera()
    for flag in (mujoco.mjtRndFlag.mjRND_SHADOW, mujoco.mjtRndFlag.mjRND_REFLECTION):
        scene.flags[int(flag)] = shadows
    overlay.aim(camera, story)
    pixels = np.empty((size[1], size[0], 3), np.uint8)

    def shoot(time: float) -> Image.Image:
        frame, everything = story.frame(time), mujoco.mjtCatBit.mjCAT_ALL
        camera.lookat[:] = frame.focus
        mujoco.mjv_updateScene(
            model, frame.data, mujoco.MjvOption(), None, camera, everything, scene
        )
        for geom in scene.geoms[: scene.ngeom]:
            if geom.type == int(mujoco.mjtGeom.mjGEOM_HFIELD):
                # Decoration casts no shadow, and terrain would speckle itself with its own.
                geom.category = int(mujoco.mjtCatBit.mjCAT_DECOR)
        overlay.add_overlay(scene, story, frame)
        mujoco.mjr_render(view, scene, context)
        mujoco.mjr_readPixels(pixels, None, view, context)
        image, panel = Image.fromarray(pixels[::-1]), draw_panel(frame)
        panel.thumbnail((min(WIDTH, _MOST_PANEL_SHARE * size[0]), size[1] - 8))
        image.paste(panel, (4, size[1] - panel.height - 4))
        return image

    try:
        yield shoot
    finally:
        context.free()
        gl.free()

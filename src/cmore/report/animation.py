"""A GIF of the same situations before and after learning."""

import io

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from cmore.policy.base import Policy
from cmore.tasks.base import Scene, Task

_COLUMNS = 4  # situations side by side, which then fit the width of a README
_WIDTH = 224  # pixels, of each
_GAP = 4  # pixels between them
_CAPTION_HEIGHT = 24  # pixels above each row, for one line of text
_FRAME_MS = 60  # slow enough to follow a limb
_LAST_FRAME_MS = 1800  # time to read "hit" or "miss"


def before_and_after(task: Task, policy: Policy, after: str = "after learning") -> bytes | None:
    """The starting policy above `policy`, which is captioned `after`, if `task` draws."""
    situations = task.sample(_COLUMNS, task.stream("animation"))
    rows = []
    for caption, each in (("before learning", task.start), (after, policy)):
        params = each.predict(situations.contexts)
        scenes = task.scenes(params, situations)
        hits = task.rollout(params, situations.truth).hits
        if hits is None or not scenes:
            return None
        rows.append((caption, scenes, hits))

    first = rows[0][1][0]
    zoom = _WIDTH / first.frame.shape[1]
    width, height = _WIDTH, round(zoom * first.frame.shape[0])
    frames = []
    for time in range(len(first.limbs)):
        sheet = Image.new(
            "RGB", (_COLUMNS * (width + _GAP) - _GAP, 2 * (height + _CAPTION_HEIGHT)), "white"
        )
        for row, (caption, drawn, hits) in enumerate(rows):
            top = row * (height + _CAPTION_HEIGHT)
            ImageDraw.Draw(sheet).text((4, top + 3), caption, "black", ImageFont.load_default(16))
            for column, (scene, hit) in enumerate(zip(drawn, hits, strict=True)):
                sheet.paste(
                    _panel(scene, time, hit, zoom), (column * (width + _GAP), top + _CAPTION_HEIGHT)
                )
        frames.append(sheet)
    palette = frames[-1].quantize(255, Image.Quantize.MAXCOVERAGE)
    frames = [frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames]
    buffer, durations = io.BytesIO(), [_FRAME_MS] * (len(frames) - 1) + [_LAST_FRAME_MS]
    frames[0].save(
        buffer, "GIF", save_all=True, append_images=frames[1:], duration=durations, loop=0
    )
    return buffer.getvalue()


def _panel(scene: Scene, time: int, hit: bool, zoom: float) -> Image.Image:
    frame = Image.fromarray(scene.frame.astype(np.uint8))
    panel = frame.resize((_WIDTH, round(zoom * frame.height)), Image.Resampling.NEAREST)
    draw = ImageDraw.Draw(panel)
    corners = scene.target + np.outer([-1, 1], scene.target_radii)
    draw.ellipse(((corners + 0.5) * zoom).ravel().tolist(), outline="white", width=2)
    limbs = (scene.limbs + 0.5) * zoom
    draw.line(limbs[: time + 1, -1].ravel().tolist(), "yellow", 2)
    for colour, width in (("white", 8), ("#1f6fb2", 4)):
        draw.line(limbs[time].ravel().tolist(), colour, width, "curve")
    if time == len(limbs) - 1:
        font = ImageFont.load_default(16)
        draw.text(
            (6, 4), "hit" if hit else "miss", "white", font, stroke_width=2, stroke_fill="black"
        )
    return panel

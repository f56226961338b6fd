"""The encoder's arithmetic, from frames to cells, traits and keypoints.

Exported policies hold a copy of this file, so it imports only NumPy.
"""

from typing import Any

import numpy as np

REACH = 7  # cells around a detector's peak that can belong to its object
CUT = 0.4  # the share of the peak's height at which the object ends
# x and y; the logarithms of area and height; two for the direction of the long axis; and the area
# and the spread of the matte.
MEASURES = 8
RIM = 1.7  # cells beyond an object's radius, which its matte may reach
_PASSES = 3
_SOFT = 4.0  # deviations, past which a trait grows as a logarithm


def shrunk(frames: Any, factor: int) -> Any:
    """Frames (n, height, width, channels) as cells (n, layers, rows, columns).

    A cell has its pixels' mean, and then their highest and lowest, by which a small subject
    survives. uint8 stays uint8, and anything else becomes float32.
    """
    if frames.dtype != np.uint8:
        with np.errstate(invalid="ignore"):
            whole = frames.astype(np.uint8)
        frames = whole if (whole == frames).all() else frames.clip(-1e15, 1e15).astype(np.float32)
    if factor == 1:
        return np.ascontiguousarray(frames.transpose(0, 3, 1, 2))
    small = frames.dtype == np.uint8
    sizes = (np.minimum(factor, n - np.arange(0, n, factor)) for n in frames.shape[1:3])
    mean = _pooled(np.add, frames, factor, np.uint32 if small else np.float32) / np.outer(*sizes)
    extremes = (_pooled(each, frames, factor, frames.dtype) for each in (np.maximum, np.minimum))
    layers = [np.rint(mean) if small else mean, *extremes]
    return np.concatenate(layers, axis=1, dtype=frames.dtype, casting="unsafe")


def _pooled(operation: Any, frames: Any, factor: int, dtype: Any) -> Any:
    """Pool rows and then columns, each in a few operations on long runs of memory."""
    for _ in range(2):
        pooled = frames[:, ::factor].astype(dtype, order="C")
        for first in range(1, factor):
            part = frames[:, first::factor]
            operation(pooled[:, : part.shape[1]], part, out=pooled[:, : part.shape[1]])
        frames = np.ascontiguousarray(pooled.transpose(0, 2, 3, 1))
    return frames


def blurred(maps: Any, times: int) -> Any:
    """Maps (..., rows, columns) averaged over a neighbourhood that grows with `times`."""
    down, across = (
        np.exp(-(np.subtract.outer(np.arange(n), np.arange(n)) ** 2 / times).clip(0, 30))
        for n in maps.shape[-2:]
    )
    down, across = ((each / each.sum(axis=0)).astype(np.float32) for each in (down, across))
    return down.T @ (maps.reshape(-1, len(across)) @ across).reshape(maps.shape)


def raw_traits(cells: Any, background: Any) -> Any:
    """What each cell looks like, (n, traits, rows, columns), whatever the light.

    For each channel: its change from the `background`, its colour, its difference from its
    surroundings and its roughness; and in shrunk frames its brightest and darkest detail.
    """
    n, (channels, rows, columns) = len(cells), background.shape
    cells = cells.astype(np.float32)
    colour = cells[:, :channels]
    # Explain each frame as the background under another light, a little shifted.
    down, across = np.meshgrid(*(np.linspace(-1, 1, k) for k in (rows, columns)), indexing="ij")
    flat, slopes = np.ones_like(background), np.gradient(background, axis=(1, 2))
    lights = [each * ramp for each in (background, flat) for ramp in (1, down, across)]
    causes = np.stack([*lights, *slopes], axis=1).reshape(channels, 8, -1).astype(float)
    causes /= np.linalg.norm(causes, axis=2, keepdims=True) + 1e-30
    gram = causes @ causes.swapaxes(1, 2) + 1e-7 * np.eye(8)
    solver = (np.linalg.inv(gram) @ causes).astype(np.float32)
    values = colour.reshape(n, channels, -1).transpose(1, 0, 2)
    change = values - values @ solver.swapaxes(1, 2) @ causes.astype(np.float32)
    change = change.transpose(1, 0, 2).reshape(colour.shape)

    centred = colour - colour.mean(axis=(2, 3), keepdims=True)
    contrast = np.abs(centred).mean(axis=(1, 2, 3), keepdims=True)
    usual = np.abs(background - background.mean(axis=(1, 2), keepdims=True)).mean()
    traits = [change, centred, colour - blurred(colour, 12)]
    traits.append(blurred(np.abs(change - blurred(change, 1)), 2))
    if cells.shape[1] > channels:
        traits += [cells[:, k * channels : (k + 1) * channels] - colour for k in (1, 2)]
    return np.concatenate(traits, axis=1) / (contrast + usual + np.float32(1e-20))


def traits(cells: Any, background: Any, centre: Any, spread: Any) -> Any:
    """The raw traits on a common scale, and their squares, as (n, 2 × traits, rows, columns)."""
    raw = raw_traits(cells, background)
    raw -= centre
    raw /= _SOFT * spread
    raw /= np.sqrt(1 + np.abs(raw))
    return np.concatenate([raw, raw * raw], axis=1)


def responses(described: Any, detectors: Any) -> Any:
    """Each detector's map, (n, detectors, rows, columns), with a mean of 0."""
    n, size, rows, columns = described.shape
    maps = detectors @ described.reshape(n, size, -1)
    return (maps - maps.mean(axis=2, keepdims=True)).reshape(n, -1, rows, columns)


def measured(maps: Any, colour: Any, background: Any, reference_colours: Any) -> Any:
    """The `MEASURES` of the object at each map's peak. x and y run from 0 to 1 across the frame.

    `colour` holds the frames' cells, and `reference_colours` the usual colour of each map's object.
    """
    (n, k, rows, columns), steps = maps.shape, np.arange(-REACH, REACH + 1)
    row, column = np.divmod(maps.reshape(n * k, -1).argmax(axis=1), columns)
    frame, kind = np.divmod(np.arange(n * k), k)
    patch = _windows(maps)[frame, kind, row, column]
    peak = np.maximum(patch[:, REACH, REACH], 1e-6)
    mask = (patch / peak[:, None, None] - CUT).clip(0, CUT)
    grown = np.zeros_like(mask)  # only what touches the peak is the same object
    grown[:, REACH, REACH] = 1
    touch, inside = (np.abs(steps[:, None] - steps) <= 1).astype(np.float32), np.sign(mask)
    for _ in range(REACH):
        grown = np.minimum(touch @ grown @ touch, inside)
    mask *= grown
    powers = (steps[:, None] ** np.arange(3)).astype(np.float32)
    moments = (powers.T @ mask @ powers).astype(float)
    area = moments[:, 0, 0] + 1e-6
    x, y, xx, yy, xy = (
        moments[:, i, j] / area for i, j in ((0, 1), (1, 0), (0, 2), (2, 0), (1, 1))
    )
    xx, yy, xy = xx - x * x, yy - y * y, xy - x * y
    place = (column + x + 0.5) / columns, (row + y + 0.5) / rows
    axis = (xx - yy) / (xx + yy + 1), 2 * xy / (xx + yy + 1)

    # The matte is the share of each cell that the paint would have to cover to give its colour. Its
    # sum measures a size to a fraction of a cell, which is all that shows a small thing's distance.
    behind = _windows(background[None])[0, :, row, column]
    change = _windows(colour)[frame, :, row, column] - behind
    towards = reference_colours[kind, :, None, None] - behind
    power = np.einsum("icjk,icjk->ijk", towards, towards)
    power += 0.05 * power.mean(axis=(1, 2), keepdims=True) + 1e-30
    cover = (np.einsum("icjk,icjk->ijk", towards, change) / power).clip(-1, 2)
    size = area / CUT
    for _ in range(_PASSES):  # each finds the rim from the last one's centre and size
        squares = (steps - x[:, None, None]) ** 2 + (steps[:, None] - y[:, None, None]) ** 2
        rim = np.sqrt(size / np.pi)[:, None, None] + RIM - np.sqrt(squares)
        matte = cover * rim.clip(0, 1)
        size = np.maximum(matte.sum(axis=(1, 2)), 0.3)
        x, y = ((matte.sum(axis=k) @ steps / size).clip(-REACH, REACH) for k in (1, 2))
    spread = np.maximum(np.einsum("ijk,ijk->i", matte, squares) / size, 0)
    found = *place, np.log(area + 0.1), np.log(peak), *axis, np.log(size), np.log1p(spread)
    return np.stack(found, axis=1).reshape(n, k, MEASURES)


def _windows(maps: Any) -> Any:
    """For maps (n, k, rows, columns), a view of the cells within `REACH` of each cell."""
    n, k, rows, columns = maps.shape
    padded = np.zeros((n, k, rows + 2 * REACH, columns + 2 * REACH), np.float32)
    padded[..., REACH:-REACH, REACH:-REACH] = maps
    return np.lib.stride_tricks.sliding_window_view(padded, (2 * REACH + 1,) * 2, axis=(2, 3))


def encoded(
    cells: Any,
    background: Any,
    centre: Any,
    spread: Any,
    detectors: Any,
    reference_colours: Any,
    axes: Any,
) -> Any:
    """Each detector's `MEASURES`, and then the cells' coordinates along `axes`."""
    colour = cells[:, : len(background)]
    parts = [colour.reshape(len(cells), -1) @ axes.T]
    if len(detectors):
        maps = responses(traits(cells, background, centre, spread), detectors)
        parts.insert(
            0, measured(maps, colour, background, reference_colours).reshape(len(cells), -1)
        )
    return np.concatenate(parts, axis=1, dtype=float)

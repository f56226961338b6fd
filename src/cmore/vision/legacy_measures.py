"""The arithmetic of the encoder in policies of format 2. It is frozen: they must predict alike.

Exported policies hold a copy of this file, so it imports only NumPy and files that do likewise.
"""

import numpy as np

from cmore.vision.cells import raw_features, responses, scaled_features

REACH = 7  # cells around a detector's peak that can belong to its object
CUT = 0.4  # the share of the peak's height at which the object ends
MEASURES = 8  # x, y; log area, log peak; the long axis (two); the matte's log area and spread
RIM = 1.7  # cells beyond an object's radius, which its matte may reach
_PASSES = 3  # of fitting the matte's centre and rim


def _measures(
    maps: np.ndarray, colour: np.ndarray, background: np.ndarray, reference_colours: np.ndarray
) -> np.ndarray:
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

    # The alpha matte, whose sum is the object's area to a fraction of a cell.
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


def _windows(maps: np.ndarray) -> np.ndarray:
    """For maps (n, k, rows, columns), a view of the cells within `REACH` of each cell."""
    n, k, rows, columns = maps.shape
    padded = np.zeros((n, k, rows + 2 * REACH, columns + 2 * REACH), np.float32)
    padded[..., REACH:-REACH, REACH:-REACH] = maps
    return np.lib.stride_tricks.sliding_window_view(padded, (2 * REACH + 1,) * 2, axis=(2, 3))


def legacy_features(
    cells: np.ndarray,
    background: np.ndarray,
    centre: np.ndarray,
    spread: np.ndarray,
    detectors: np.ndarray,
    reference_colours: np.ndarray,
    axes: np.ndarray,
) -> np.ndarray:
    """Each detector's `MEASURES`, and then the cells' coordinates along `axes`."""
    colour = cells[:, : len(background)]
    parts = [colour.reshape(len(cells), -1) @ axes.T]
    if len(detectors):
        features = scaled_features(raw_features(cells, background), centre, spread)
        maps = responses(features, detectors)
        parts.insert(
            0, _measures(maps, colour, background, reference_colours).reshape(len(cells), -1)
        )
    return np.concatenate(parts, axis=1, dtype=float)

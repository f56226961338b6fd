"""Meta-World's tasks as robot cells with real physics, and cameras that can be disturbed.

docs/tasks.md defines them. They need `pip install metaworld packaging`, and to render, Debian's
libosmesa6. Frames are rendered once, into the folder of results.
"""

import os
from functools import cached_property
from typing import NamedTuple

os.environ.setdefault("MUJOCO_GL", "osmesa")

import mujoco
import numpy as np
from harness import FOLDER
from metaworld.env_dict import ALL_V3_ENVIRONMENTS
from pick_place import N_TEST, N_TRAINING, PickPlace
from scipy.spatial.transform import Rotation

from cmore._util.checks import Array
from cmore._util.streams import stream

SIZE = (96, 128)
MAX_MISS = 1.5  # cm, for a fixture; Meta-World's own success often needs no look at the frame
TURNING_AXIS = np.array([0.6, 0.8, 0])  # in the camera's own frame


class Stroke(NamedTuple):
    """A fixture that the hand works: its `grip`, and the `moves` from the point that it is given.

    Each move is an offset in cm and a number of steps. The hand's miss is taken after the second.
    """

    camera: str
    grip: float
    moves: list[tuple[tuple[float, float, float], int]]


STROKES = {
    "window-open": Stroke(
        "corner2", 1, [((-3, -3, 15), 25), ((-3, -3, -8), 30), ((22, -3, -8), 40)]
    ),
    "drawer-open": Stroke("corner2", -1, [((0, 0, 20), 25), ((0, 0, -2), 30), ((0, -20, -2), 35)]),
    "button-press-topdown": Stroke(
        "corner3", 1, [((0, 0, 8), 45), ((0, 0, 5), 20), ((0, 0, -12), 40)]
    ),
    "faucet-open": Stroke("corner", 1, [((-4, 0, 13), 35), ((-4, 0, 3), 15), ((20, 15, 3), 40)]),
}


class Cell(PickPlace):
    """A task with fixed starts. `contexts` has the true points, in cm."""

    def __init__(self, name: str) -> None:
        self.name, self.stroke = name, STROKES.get(name)
        self.camera = self.stroke.camera if self.stroke else "corner2"
        if self.stroke is None:
            super().__init__(seed=0)
            return
        self.env = env = ALL_V3_ENVIRONMENTS[f"{name}-v3"]()
        env._set_task_called = env._freeze_rand_vec = True
        env._partially_observable = False
        del env.sawyer_observation_space
        space = env._random_reset_space
        self.starts = stream(0, "starts").uniform(space.low, space.high, (N_TRAINING + N_TEST, 3))
        first = 100 * self._reset(0)[4:7]
        self.height = first[2]
        self.contexts = first[:2] + 100 * (self.starts - self.starts[0])[:, :2]

    def episode(self, row: int, params: Array) -> tuple[bool, Array]:
        """The success, and the offsets that should be 0."""
        if self.stroke is None:
            return super().episode(row, params)
        from push_frames import move

        seen, point, places = self._reset(row), np.append(params, self.height), []
        for offset, steps in self.stroke.moves:
            at = point + offset
            seen = move(self, seen, at[:2], at[2], self.stroke.grip, steps)[0]
            places.append(100 * seen[:2] - offset[:2])
        success = move(self.env, seen, at[:2], at[2], self.stroke.grip, 1)[2]
        miss = places[1] - self.contexts[row]
        return success and bool(np.linalg.norm(miss) < MAX_MISS), miss

    def frames(self, camera: str, turned: float = 0, empty: bool = False) -> Array:
        """Of every start; or of the test's alone, with the camera `turned` or the cell `empty`."""
        path = FOLDER / "frames" / f"{self.name}-{camera}-{turned}-{empty}.npy"
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            rows = range(N_TRAINING if turned or empty else 0, N_TRAINING + N_TEST)
            np.save(path, [self._rendered(row, camera, turned, empty) for row in rows])
        return np.load(path)

    def pixel(self, row: int) -> Array:
        """The (column, row) at which the task's own camera shows the object."""
        position, camera = self._reset(row)[4:7], self.env.data.cam(self.camera)
        x, y, z = (position - camera.xpos) @ camera.xmat.reshape(3, 3)
        focal = SIZE[0] / 2 / np.tan(np.radians(self.env.model.cam(self.camera).fovy[0]) / 2)
        return (np.array(SIZE[::-1]) - 1) / 2 + focal * np.array([-x, y]) / z

    def _reset(self, row: int) -> Array:
        self.env._last_rand_vec = self.starts[row]
        return self.env.reset()[0]

    def _rendered(self, row: int, camera: str, turned: float, empty: bool) -> Array:
        model, data, name = self.env.model, self.env.data, camera.removesuffix(" depth")
        self._reset(row)
        mujoco.mj_forward(model, data)
        turn = Rotation.from_rotvec(np.radians(turned) * TURNING_AXIS).as_matrix()
        data.cam(name).xmat = (data.cam(name).xmat.reshape(3, 3) @ turn).ravel()
        if empty:  # the object is the last tree of bodies with a joint
            root = model.body_rootid[model.jnt_bodyid[-1]]
            data.geom_xpos[model.body_rootid[model.geom_bodyid] == root] = 0, 0, -9
            data.site_xpos[model.body_rootid[model.site_bodyid] == root] = 0, 0, -9
        renderer = self._renderer
        (renderer.disable_depth_rendering if name == camera else renderer.enable_depth_rendering)()
        renderer.update_scene(data, name)
        return renderer.render() if name == camera else np.minimum(renderer.render(), 5)

    @cached_property
    def _renderer(self) -> mujoco.Renderer:
        self.env.model.light_castshadow[:] = self.env.model.mat_reflectance[:] = 0
        return mujoco.Renderer(self.env.model, *SIZE)

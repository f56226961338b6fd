"""The simulated six-joint arm: MuJoCo dynamics and kinematics, with no display."""

import os
from pathlib import Path

import numpy as np

from cmore._util.checks import Array
from cmore._util.extras import require
from cmore.tasks.instability import instabilities

HOME = np.radians([180.0, -120.0, 100.0, -70.0, -90.0, 0.0])
_MAX_SPEED = 1e3  # rad/s: the motors reach tens, and a simulation that blows up reaches millions


class Robot:
    """Tracks desired joint angles with position actuators, on `threads` cores (all by default)."""

    def __init__(self, threads: int | None = None) -> None:
        self._mujoco, self._rollout = require("mujoco", "robot"), require("mujoco.rollout", "robot")
        xml = (Path(__file__).parent / "data" / "arm6.xml").read_text(encoding="utf-8")
        self._model = self._mujoco.MjModel.from_xml_string(xml)
        self._data = [
            self._mujoco.MjData(self._model) for _ in range(threads or os.cpu_count() or 1)
        ]
        self.timestep = float(self._model.opt.timestep)

    def track(self, desired: Array) -> tuple[Array, Array, Array]:
        """Angles, velocities and tool positions by step, from rest at `HOME`, for (n, steps, 6).

        All three are NaN throughout a rollout whose simulation went unstable.
        """
        start = np.concatenate([[0.0], HOME, np.zeros(6)])
        controls = np.clip(desired, *self._model.jnt_range.T)
        with instabilities():
            states, tool = self._rollout.rollout(self._model, self._data, start, controls)
        # MuJoCo restarts the clock of a simulation that it finds unstable, and steps it no further.
        on_time = np.isclose(states[:, -1, 0], desired.shape[1] * self.timestep)
        failed = ~(on_time & (np.abs(states[..., 7:13]) < _MAX_SPEED).all(axis=(1, 2)))
        states[failed] = tool[failed] = np.nan
        return states[..., 1:7], states[..., 7:13], tool

    def skeleton(self, angles: Array) -> Array:
        """The positions of the base, the joints and the tool, (8, 3), for one pose."""
        data = self._data[0]
        data.qpos = angles
        self._mujoco.mj_kinematics(self._model, data)
        return np.vstack([data.xpos, data.site_xpos])

    def reach(self, target: Array) -> Array:
        """A pose near `HOME` whose tool is as near `target` as it can be: damped least squares."""
        angles, jacobian = HOME.copy(), np.zeros((3, 6))
        for _ in range(100):
            error = target - self.skeleton(angles)[-1]
            self._mujoco.mj_comPos(self._model, self._data[0])
            self._mujoco.mj_jacSite(self._model, self._data[0], jacobian, None, 0)
            damped = jacobian @ jacobian.T + 0.05 * np.eye(3)
            angles += 0.3 * jacobian.T @ np.linalg.solve(damped, error)
        return angles

"""Render first frames of Meta-World or gym-pusht, with the truth, for benchmarks/cameras.py.

    python benchmarks/render.py push-v3 metaworld_push.npz --frames 500
    python benchmarks/render.py pusht pusht.npz --frames 1000 --size 96 96

Any of Meta-World's tasks and cameras will do, to try the encoder on other objects. `truth` is then
the object's and the goal's x, y and z. These are new draws, so figures on them differ a little from
those on the recorded files.
"""

import argparse
import os

os.environ.setdefault("MUJOCO_GL", "egl")

import numpy as np


def metaworld_frames(name: str, camera: str, size: list[int], n: int, shadows: bool) -> dict:
    from metaworld.env_dict import ALL_V3_ENVIRONMENTS

    env = ALL_V3_ENVIRONMENTS[name](
        render_mode="rgb_array", camera_name=camera, height=size[0], width=size[1]
    )
    env._set_task_called = env.seeded_rand_vec = True
    env.seed(0)
    if not shadows:
        env.model.light_castshadow[:] = env.model.mat_reflectance[:] = 0
    rows = []
    for _ in range(n):
        # Draw a new start, and reset to it again, or fixed bodies are drawn where they were.
        env._freeze_rand_vec = False
        env.reset()
        env._freeze_rand_vec = True
        truth = np.append(env.reset()[0][4:7], env._target_pos)
        rows.append((env.render().copy(), truth, env._last_rand_vec))
    env.close()
    return dict(zip(("frames", "truth", "vec"), zip(*rows, strict=True), strict=True))


def pusht_frames(size: list[int], n: int) -> dict:
    from gym_pusht.envs import PushTEnv

    env = PushTEnv(obs_type="pixels", observation_height=size[0], observation_width=size[1])
    starts = [env.reset(seed=seed) for seed in range(n)]
    truth = [np.append(info["block_pose"], info["pos_agent"]) for _, info in starts]
    return {"frames": [frame for frame, _ in starts], "truth": truth}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", help="pusht, or a task of Meta-World such as push-v3")
    parser.add_argument("file")
    parser.add_argument("--frames", type=int, default=500)
    parser.add_argument("--size", type=int, nargs=2, default=[96, 128], help="height and width")
    parser.add_argument("--camera", default="corner2")
    parser.add_argument("--shadows", action="store_true", help="with shadows and reflections")
    given = parser.parse_args()
    if given.task == "pusht":
        arrays = pusht_frames(given.size, given.frames)
    else:
        arrays = metaworld_frames(given.task, given.camera, given.size, given.frames, given.shadows)
    np.savez_compressed(given.file, **arrays)

"""Learn Gymnasium's Reacher: the target's position chooses the set-point of a PD controller."""

import numpy as np

import cmore
from cmore.tasks import GymTask

MEAN, SIGMA = [0.0, 0.0, 0.0, 0.0], [1.0, 1.0, 0.5, 0.5]


def controller(params: np.ndarray, observation: np.ndarray, step: int) -> np.ndarray:
    """`params` are the two joint angles to hold, and the logarithms of the two gains."""
    angles, speeds = np.arctan2(observation[2:4], observation[:2]), observation[6:8]
    return 0.2 * np.exp(params[2]) * (params[:2] - angles) - 0.02 * np.exp(params[3]) * speeds


if __name__ == "__main__":
    grid = np.mgrid[-0.2:0.2:4j, -0.2:0.2:4j].reshape(2, -1).T
    task = GymTask(
        "Reacher-v5",
        controller,
        MEAN,
        SIGMA,
        context=lambda observation: observation[4:6],
        features=cmore.RadialBasis(grid, width=0.07),
    )
    optimizer = cmore.CMORE.from_policy(task.start, seed=0)
    print(f"before: {task.score(optimizer.predict)['reward']:.2f}")
    for _ in range(30):
        task.practise(optimizer)
    print(f"after: {task.score(optimizer.predict)['reward']:.2f}")

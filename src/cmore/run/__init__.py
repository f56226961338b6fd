"""`maximize`: the rollout loop, executors and callbacks."""

from cmore.run.loop import Result, maximize

__all__ = ["Result", "maximize"]

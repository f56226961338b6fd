"""Policies: how they predict and draw, imitation, and export."""

from cmore.policy.base import LinearGaussianPolicy, Policy

__all__ = ["LinearGaussianPolicy", "Policy"]

"""The former path of `learning.sizes`, until nothing imports it."""

from cmore.study.learning.sizes import *  # noqa: F403

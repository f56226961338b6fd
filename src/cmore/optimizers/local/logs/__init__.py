"""Detect off-policy rollouts, and restrict the step to what they can teach.

A linear optimiser takes the distance of the parameters from its mean for random exploration. In a
log from another controller that distance may be constant, or a function of the context, and then
the reward's dependence on the context passes for an effect of the parameters.
"""

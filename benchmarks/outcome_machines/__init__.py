"""Simulated machines with limits or targets on what they measure. docs/tasks.md lists them.

Each kind has a set to tune on and a held-out set, on which no optimiser may be tuned. All were
fixed before any optimiser ran on them. Their equations are plausible, and model no real machine.
"""

"""The numerics of `FeasibleSet`.

Exported policies hold a copy of `polytope`, `lattice` and `projector`, so those import only NumPy,
the standard library and one another.
"""

"""Pieces of the Python text that an exported policy is made of."""

from cmore._util.checks import Array


def embed(array: Array) -> str:
    """An expression that gives exactly `array`, wherever NumPy is imported as `np`."""
    data = f'bytes.fromhex("{array.tobytes().hex()}")'
    return f'np.frombuffer({data}, "{array.dtype.str}").reshape({array.shape})'

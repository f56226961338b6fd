"""Argument checks, array shapes, random streams and the BLAS thread limit."""

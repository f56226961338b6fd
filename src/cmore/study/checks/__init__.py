"""Warnings about contexts and results that look like mistakes, or that broke a limit."""

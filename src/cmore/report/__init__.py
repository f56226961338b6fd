"""Plots, animations and the HTML report. Not public: use the `cmore` command."""

"""The directions that a policy has learned in a wide context, drawn over its channels."""

from itertools import islice

import numpy as np
from markupsafe import Markup

from cmore.answers.wide import WideContext
from cmore.report.chart import Chart
from cmore.report.plots import COLOURS, FULL_SIZE, Plot
from cmore.report.templating import environment, leading_shares

_MAX_VECTORS = 4  # that get a plot each
_COLOURS = ("blue", "orange", "green")  # of the first directions; more would hide one another


def directions_html(wide: WideContext | None) -> Markup:
    """A sentence, a plot for each vector and the sensors that count most. Empty for None."""
    if wide is None:
        return Markup()
    plots, shares = [], {}
    if len(wide.use.directions):
        plots = [_plot(wide, name) for name in islice(wide.vectors, _MAX_VECTORS)]
        if len(set(wide.names)) > 1 and not wide.is_chosen.any():  # the sentence names those few
            shares = leading_shares(_shares(wide))
    template = environment().get_template("directions.html")
    return Markup(template.render(text=wide.describe(), plots=plots, shares=shares))


def _shares(wide: WideContext) -> dict[str, float]:
    """Each sensor's and vector's share of the squared weights, the largest first."""
    names, of_column = np.unique(wide.names, return_inverse=True)
    totals = np.bincount(of_column, wide.weights**2)
    return {str(names[i]): float(totals[i] / totals.sum()) for i in np.argsort(-totals)}


def _plot(wide: WideContext, name: str) -> Plot:
    is_own, chart = wide.names == name, Chart(FULL_SIZE)
    directions, channels = wide.use.directions, wide.channels[is_own]
    chart.axes.axhline(0, color="grey", lw=0.6)
    for number, (weights, colour) in enumerate(zip(directions, _COLOURS, strict=False), 1):
        # A direction has no sign or size of its own, so its strongest weight is drawn as 1.
        scaled = weights / (weights[np.abs(weights).argmax()] or 1)
        chart.axes.plot(channels, scaled[is_own], color=COLOURS[colour], lw=1.2)
        chart.explain(colour, "━", f"direction {number}")
    chart.span("y", -1, 1)
    chart.count("x")
    some = f", in the first {len(_COLOURS)} directions" * (len(directions) > len(_COLOURS))
    return chart.plot(f"The weight of each value of {name}{some}", f"place in {name}, from 0")

"""The report: one HTML file that needs nothing else."""

import base64
import io
from collections.abc import Sequence
from html import escape
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from cmore.contexts import image_axes
from cmore.optimizers.base import Optimizer
from cmore.report import plots
from cmore.report.advice import advise
from cmore.report.sources import Source

_DIAGNOSTICS = (
    ("kl", "KL (nats)", "Step size: how far each update moved the policy."),
    ("entropy", "entropy (nats)", "Exploration: it should fall as the reward rises."),
    ("rank", "rank of B", "Context directions in the reward model's quadratic part."),
    ("model_error", "held-out error", "Share of a new batch's variance that the model missed."),
)
_VALUES = 6  # numbers listed for a trial
_STYLE = """
body{font:16px/1.5 system-ui,sans-serif;color:#1c2430;background:#fff;max-width:60rem;
margin:0 auto;padding:1rem 1rem 3rem;overflow-wrap:anywhere}
h1{font-size:1.6rem;margin:.5rem 0 1rem} h2{font-size:1.2rem;margin:2rem 0 .5rem}
dl{display:flex;flex-wrap:wrap;gap:.5rem;margin:0}
dl div{background:#f1f4f8;border-radius:6px;padding:.4rem .9rem;flex:1 1 auto}
dt,figcaption,small{color:#55606f;font-size:.85rem} dd{margin:0;font-size:1.25rem;font-weight:600}
.advice{border-left:4px solid #d9711a;background:#fdf3ea;padding:.6rem .9rem}
.grid{display:grid;grid-template-columns:repeat(auto-fit,minmax(min(21rem,100%),1fr));gap:0 1.5rem}
figure{margin:.5rem 0} figure img{width:100%;max-width:40rem;display:block}
table{border-collapse:collapse;width:100%} th,td{text-align:left;vertical-align:top;
padding:.35rem .6rem .35rem 0;border-bottom:1px solid #dfe4ea}
th,td:nth-child(-n+2){white-space:nowrap} td img{width:4rem;image-rendering:pixelated;display:block}
"""


def render(source: Source) -> str:
    """The report's HTML."""
    optimizer: Optimizer[Any] = source.optimizer
    history, title = optimizer.history, escape(source.title)
    rewards = [record.reward for record in history if record.reward is not None]
    facts = {name: f"{value:,}" for name, value in source.counts.items()}
    facts |= (
        {"first reward": f"{rewards[0]:.4g}", "latest reward": f"{rewards[-1]:.4g}"}
        if rewards
        else {}
    )
    advice = advise(history, optimizer.policy.n_params)
    parts = [
        f"<h1>{title}</h1><dl>",
        *(f"<div><dt>{name}</dt><dd>{value}</dd></div>" for name, value in facts.items()),
        "</dl><h2>Advice</h2>",
        *(f'<p class="advice">{escape(text)}</p>' for text in advice),
        "" if advice else "<p>Nothing needs attention.</p>",
    ]
    if rewards:
        curve = plots.learning_curve(history, source.scores)
        parts += ["<h2>Learning curve</h2>", _figure(curve, "Reward by batch, and its spread.")]
    if looks := plots.attention(optimizer.policy, source.sample, source.context_names):
        caption = "What moves the parameters most. In a picture, red and blue pull opposite ways."
        parts += ["<h2>What the policy looks at</h2>", _figure(looks, caption)]
    if history:
        drawn = ((plots.diagnostic(history, f, label), text) for f, label, text in _DIAGNOSTICS)
        parts += ['<h2>Inside the optimiser</h2><div class="grid">']
        parts += [*(_figure(figure, text) for figure, text in drawn if figure), "</div>"]
    if source.best:
        parts += ['<div class="grid">', _trials("Best trials", source.best, source)]
        parts += [_trials("Worst trials", source.worst, source), "</div>"]
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width,initial-scale=1">'
        f"<title>{title} · cmore</title><style>{_STYLE}</style></head><body>"
        + "\n".join(parts)
        + "</body></html>\n"
    )


def _image(data: bytes, text: str) -> str:
    return (
        f'<img alt="{escape(text)}" src="data:image/png;base64,{base64.b64encode(data).decode()}">'
    )


def _figure(figure: Figure, caption: str) -> str:
    picture = _image(plots.png(figure, 170), caption)
    return f"<figure>{picture}<figcaption>{escape(caption)}</figcaption></figure>"


def _trials(heading: str, trials: Sequence[dict[str, Any]], source: Source) -> str:
    rows = "".join(
        f"<tr><td>{trial['id']}</td><td>{trial['reward']:.4g}</td>"
        f"<td>{_context(trial['context'], source.context_names)}</td>"
        f"<td>{_values(trial['params'], source.names)}</td></tr>"
        for trial in trials
    )
    head = "<tr><th>trial</th><th>reward</th><th>context</th><th>parameters</th></tr>"
    return f"<section><h2>{heading}</h2><table>{head}{rows}</table></section>"


def _values(values: np.ndarray, names: Sequence[str]) -> str:
    pairs = zip(names, values.ravel()[:_VALUES], strict=False)
    listed = ", ".join(f"{escape(name)}&nbsp;{value:.3g}" for name, value in pairs)
    return f"<small>{listed}{', …' if values.size > _VALUES else ''}</small>"


def _context(context: np.ndarray, names: Sequence[str]) -> str:
    if image_axes(context.shape)[:2] != (0, 1):
        return _values(context, names)
    pixels = context.reshape(*context.shape[:2], -1).astype(float)
    pixels = pixels[..., :3] if pixels.shape[2] >= 3 else pixels[..., 0]
    if pixels.min() < 0 or not 1 < pixels.max() <= 255:
        pixels = 255 * (pixels - pixels.min()) / (np.ptp(pixels) or 1)
    picture, buffer = Image.fromarray(pixels.astype(np.uint8)), io.BytesIO()
    picture.thumbnail((128, 128))
    picture.save(buffer, "PNG")
    return _image(buffer.getvalue(), "the trial's context")

"""Draws what the README's code computes: `python docs/picture.py`, with the extra `plot`."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import pyplot

import jaxdro as jd

readme = (Path(__file__).parent.parent / "README.md").read_text("utf-8")
example: dict[str, Any] = {}
exec(re.findall(r"```python\n(.*?)```", readme, re.DOTALL)[0], example)
losses, ball, value, weights = (example[name] for name in ("losses", "ball", "value", "weights"))

figure, (shares, means) = pyplot.subplots(1, 2, figsize=(9, 2.8), layout="constrained")
places = np.arange(len(losses))
shares.bar(places - 0.2, 1 / len(losses), 0.4, color="0.7", label="plain mean")
shares.bar_label(shares.bar(places + 0.2, weights, 0.4, label="robust mean"), fmt="%.2f")
shares.set_xticks(places, [f"{loss:.1f}" for loss in losses])
shares.set(xlabel="loss", ylabel="weight", ylim=(0, 0.52), title="The weight of each loss")
shares.legend(frameon=False, loc="upper left")

radii = np.linspace(0, 1.2, 100) ** 2
means.plot(radii, [jd.robust_mean(losses, jd.KL(radius)) for radius in radii])
for name, point, colour in (
    ("plain mean", (0, losses.mean()), "0.5"),
    ("robust mean", (ball.radius, value), "C0"),
):
    means.plot(*point, "o", color=colour)
    label = f"{name}: {point[1]:.3f}"
    means.annotate(label, point, (8, -4), textcoords="offset points", color=colour)
means.set(xlabel="KL radius", ylabel="value", title="From the mean to the greatest loss")

for axes in shares, means:
    axes.spines[["top", "right"]].set_visible(False)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=110)

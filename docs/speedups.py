"""Draws the first table of benchmarks.md: `python docs/speedups.py`, with the extra `plot`."""

import re
from pathlib import Path

from matplotlib import pyplot

page = Path(__file__).with_name("benchmarks.md").read_text("utf-8")
table = re.findall(r"(?:^\|.*\n)+", page, re.MULTILINE)[0]
labels = []
speedups = []
for line in table.splitlines()[2:]:
    task, _, peer, _, speedup = (cell.strip() for cell in line.strip("|").split("|"))
    task = re.sub(r"\[(.*)\]\(.*\)", r"\1", task).replace("`", "")
    labels.append(f"{task}: {peer}")
    speedups.append(float(speedup.replace(",", "")))

figure, axes = pyplot.subplots(figsize=(9, 0.26 * len(labels) + 0.8), layout="constrained")
colours = ["C0" if speedup >= 1 else "C3" for speedup in speedups]
bars = axes.barh(labels, [speedup - 1 for speedup in speedups], left=1, color=colours)
axes.bar_label(bars, [f"{speedup:,g}×" for speedup in speedups], padding=3)
axes.axvline(1, color="black", linewidth=0.8)
axes.set(xscale="log", xlim=(min(speedups) / 5, max(speedups) * 5), ylim=(len(labels) - 0.4, -0.6))
axes.set_xlabel("the peer's time ÷ jaxdro's, once compiled")
axes.tick_params("y", length=0)
axes.spines[["top", "right", "left"]].set_visible(False)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)

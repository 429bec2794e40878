"""Draws the README's picture: `python docs/picture.py`, with the extra `plot`."""

from pathlib import Path

import jax
import numpy as np
from matplotlib import pyplot

import jaxdro as jd

jax.config.update("jax_enable_x64", True)
problem = jd.problems.polynomial()
radius = float(problem.uncertainty.radius)

# The polynomial has several robust minima, so each nominal one is a start.
solutions = [jd.minimize(problem.objective, x0, problem.uncertainty) for x0 in problem.starts]
robust = min((s for s in solutions if s.success), key=lambda s: s.value)
np.testing.assert_allclose(robust.value, problem.worst_case(robust.x), rtol=1e-6)
errors = radius * np.asarray(jax.random.ball(jax.random.key(0), 2, shape=(20_000,))).T

figure, (plane, spread) = pyplot.subplots(
    1, 2, figsize=(9, 3.6), width_ratios=(2, 3), layout="constrained"
)
grid = np.stack(np.meshgrid(np.linspace(-1, 3.5, 300), np.linspace(-0.6, 4.7, 300)))
shades = plane.contourf(
    *grid, problem.objective(grid, np.zeros(2)), np.arange(-20, 61, 5), cmap="Greys", extend="both"
)
figure.colorbar(shades, label="cost without error")

for name, x, colour in (("nominal", problem.x0, "C3"), ("robust", np.asarray(robust.x), "C0")):
    plane.plot(*x, "o", color=colour)
    plane.add_patch(pyplot.Circle(x, radius, fill=False, color=colour, lw=2))
    worst = problem.worst_case(x)
    spread.hist(problem.objective(x, errors), np.arange(-21, 35, 0.5), color=colour, alpha=0.6)
    spread.axvline(worst, color=colour, ls="--")
    label, top = f"{name} design:\nat worst {worst:.1f}", spread.get_xaxis_transform()
    spread.text(worst + 1, 0.95, label, color=colour, va="top", transform=top)

plane.set(aspect="equal", xlabel="x[0]", ylabel="x[1]", title="Two designs, and their errors")
spread.set(
    xlabel="cost",
    xlim=(-22, 50),
    yticks=[],
    title=f"The cost when built with an error of up to {radius}",
)
spread.spines[["left", "top", "right"]].set_visible(False)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=110)

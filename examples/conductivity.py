"""Recovers a conductivity from temperatures, with JAX's gradient through a solve. `conductivity.py FILE` draws it."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import secant
import secant.jax
from jax.experimental.sparse import BCOO

jax.config.update("jax_enable_x64", True)

side, rng = 40, np.random.default_rng(0)
cells = np.arange(side**2).reshape(side, side)
i, j = np.r_[cells[1:].ravel(), cells[:, 1:].ravel()], np.r_[cells[:-1].ravel(), cells[:, :-1].ravel()]
places = np.c_[np.r_[i, j, cells.ravel()], np.r_[j, i, cells.ravel()]]
heaters = np.eye(side**2)[:, cells[6::13, 6::13].ravel()]


def temperatures(log_conductivity):
    """One column for each heater. Every cell also loses a little heat to the air."""
    ties = jnp.exp((log_conductivity[i] + log_conductivity[j]) / 2)
    diagonal = jnp.full(side**2, 0.01).at[i].add(ties).at[j].add(ties)
    return secant.jax.solve(BCOO((jnp.r_[-ties, -ties, diagonal], places), shape=(side**2,) * 2), heaters)


y, x = np.indices((side, side)).reshape(2, -1) / side
truth = 1.0 * (np.hypot(x - 0.3, y - 0.35) < 0.17) - 1.0 * (np.maximum(abs(x - 0.68), abs(y - 0.65)) < 0.16)
noise = 2e-3
measured = temperatures(truth) + noise * rng.normal(size=heaters.shape)


def misfit(guess):
    """The total variation keeps the noise out, and the edges sharp."""
    variation = jnp.sqrt((guess[i] - guess[j]) ** 2 + 1e-3).sum()
    return jnp.square((temperatures(guess) - measured) / noise).sum() / 2 + 2 * variation


result = secant.minimize(jax.jit(jax.value_and_grad(misfit)), np.zeros(side**2), jac=True, rtol=1e-3)
print(f"{result.nfev} gradients recovered it to {abs(result.x - truth).mean():.3f} in the mean")

if sys.argv[1:]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3), layout="constrained")
    shown = {
        "the logarithm of the conductivity": truth,
        "one of nine measurements": measured[:, 4],
        "recovered": result.x,
    }
    for ax, (title, field) in zip(figure.subplots(1, 3), shown.items(), strict=True):
        style = {"cmap": "inferno"} if "measure" in title else {"cmap": "coolwarm", "vmin": -1.2, "vmax": 1.2}
        ax.imshow(field.reshape(side, side), **style)
        ax.set(title=title, xticks=[], yticks=[])
    figure.savefig(sys.argv[1], dpi=90)

"""Fits a Gaussian Markov field to scattered readings, and maps its variances. `random_field.py FILE` draws them."""

import sys

import numpy as np
import scipy.sparse as sp
import secant

side, noise, rng = 120, 0.1, np.random.default_rng(0)
steps = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
laplacian, identity = sp.kronsum(steps.T @ steps, steps.T @ steps), sp.eye_array(side**2)


def precision(logs):
    """That of a Matérn field, `τ (κ² + Δ)²`, and its derivatives for `log τ` and `log κ²`."""
    tau, kappa_squared = np.exp(logs)
    root = kappa_squared * identity + laplacian
    return tau * root @ root, [tau * root @ root, 2 * tau * kappa_squared * root]


true_logs, truth = np.log([8.0, 0.01]), np.empty(side**2)
prior = secant.factor(precision(true_logs)[0])
truth[prior.permutation] = prior.solve_Lt(rng.normal(size=side**2))
is_seen = rng.random(side**2) < 0.08 * np.linspace(0, 1, side**2) ** 2
weights, readings = is_seen / noise**2, truth + noise * rng.normal(size=side**2)


def surprise(logs):
    """Twice the negative log-likelihood, and its gradient. That of a log-determinant is the selected inverse."""
    Q, changes = precision(logs)
    before, after = prior.refactor(Q), prior.refactor(Q + sp.diags_array(weights))
    mean, gap = after.solve(weights * readings), after.selected_inverse() - before.selected_inverse()
    value = after.logdet() - before.logdet() + (weights * readings) @ (readings - mean)
    return value, np.array([(gap * change).sum() + mean @ (change @ mean) for change in changes])


fit = secant.minimize(surprise, np.log([1.0, 0.1]), jac=True, gtol=1e-3)
posterior = prior.refactor(precision(fit.x)[0] + sp.diags_array(weights))
mean, deviation = posterior.solve(weights * readings), np.sqrt(posterior.inverse_diagonal())
print(f"τ and κ² are {np.exp(true_logs).round(3)}, and the fit is {np.exp(fit.x).round(3)}")
print(f"{np.mean(abs(mean - truth) < 2 * deviation):.0%} of the field is within two standard deviations")

if sys.argv[1:]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3), layout="constrained")
    shown = {"the field": truth, f"its mean, from {is_seen.sum()} readings": mean, "its standard deviation": deviation}
    for ax, (title, field) in zip(figure.subplots(1, 3), shown.items(), strict=True):
        ax.imshow(
            field.reshape(side, side), **{} if field is deviation else {"cmap": "coolwarm", "vmin": -3, "vmax": 3}
        )
        ax.set(title=title, xticks=[], yticks=[])
    figure.savefig(sys.argv[1], dpi=90)

"""The paper's Figures 2 to 4: the marginal likelihood against λ, by correlation structure and by φ.

    python examples/lambda_curves.py

Grey lines are single data sets, and the black one is their mean. Writes lambda_curves.png.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np

from ecap_dask import ECAPRegressor, simulate

BLOCKS, APART = np.r_[10:15, 30:35], np.r_[0, 50, 99:451:50]
STRUCTURES = {
    "ρ = 0.8, true features adjacent": (0.8, BLOCKS),
    "ρ = 0.1, true features adjacent": (0.1, BLOCKS),
    "ρ = 0.8, true features apart": (0.8, APART),
}
PHIS = {0.0: "#000000", 0.35: "#0072B2", 0.7: "#009E73", 0.9: "#E69F00", 0.99: "#D55E00"}


def curve(X: np.ndarray, y: np.ndarray, phi: float) -> tuple[np.ndarray, np.ndarray]:
    with warnings.catch_warnings(action="ignore"):  # one chain will do for the curve
        model = ECAPRegressor(
            eta="paper", a=0.05, background="none", phi=phi, sigma2=1.0, n_chains=1, random_state=0
        )
        found = model.fit(X, y).result_.lambda_curve
    assert found is not None
    return found.grid, found.log_marginal


rng = np.random.default_rng(0)
figure, (top, bottom) = plt.subplots(2, 3, figsize=(11, 6.4), layout="constrained")
for axis, (title, (rho, true)) in zip(top, STRUCTURES.items(), strict=True):
    root = np.linalg.cholesky(rho ** np.abs(np.subtract.outer(range(500), range(500))))
    curves = []
    for _repeat in range(6):
        X = rng.normal(size=(100, 500)) @ root.T
        grid, values = curve(X, X[:, true] @ np.linspace(1, 5.5, 10) + rng.normal(size=100), phi=0.0)
        curves.append(values)
    axis.plot(grid, np.transpose(curves), color="0.75", linewidth=0.8)
    axis.plot(grid, np.mean(curves, axis=0), color="black")
    axis.set(title=title, xlabel="λ")
for axis, n in zip(bottom, (100, 500, 1000), strict=True):
    X, y, _ = simulate(2, 0, n=n)
    for phi, colour in PHIS.items():
        axis.plot(*curve(X, y, phi), color=colour, label=f"φ = {phi}")
    axis.set(title=f"Case 2, n = {n}", xlabel="λ")
bottom[0].legend()
figure.supylabel("log marginal likelihood, less its maximum")
figure.savefig("lambda_curves.png", dpi=150)
print("Wrote lambda_curves.png")

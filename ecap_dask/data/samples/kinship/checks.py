"""Whether a kinship matrix can be a covariance. No check makes a sparse one dense, or factors a large one."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ecap_dask.data.samples.kinship.matrix import Values, stripes
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted, quoted

# All three are shares of the mean of the diagonal.
_ROUNDING = 1e-4
_ASYMMETRY = 1e-3
_LOWEST_EIGENVALUE = -0.25  # PLINK's own matrices reach −0.16 with 5% of the calls missing
_NEGATIVE_SHARE = 0.05  # of the trace
_LARGEST_FACTORED = 4000
_LARGEST_FAMILY = 200  # mending a family fills its block
_LANCZOS_STEPS = 30
_CURE = "Give relatedness, such as `plink2 --make-rel` computes, and not distances or a thresholded matrix."


def check_finite(values: Values, down: list[str], across: list[str], label: str) -> None:
    if np.isfinite(values.sum()):
        return
    if isinstance(values, np.ndarray):
        i, j = np.unravel_index(np.isfinite(values).argmin(), values.shape)
    else:
        cells = values.tocoo()
        i, j = (side[np.isfinite(cells.data).argmin()] for side in cells.coords)
    raise EcapError(
        f"{label} has no finite value for samples {quoted(down[i])} and {quoted(across[j])}. "
        "Give the whole matrix, with 0 for samples that are not related."
    )


def as_covariance(values: Values, names: list[str], label: str, notices: list[str]) -> Values:
    """Symmetric, and positive semi-definite at least once centred. A dense matrix is changed in place."""
    check_finite(values, names, names, label)
    values = _symmetric(values, names, label)
    scale = values.diagonal().mean()
    if scale <= 0:
        raise EcapError(f"{label} is not positive semi-definite: its diagonal is not positive. {_CURE}")
    if values.max() - values.min() <= _ROUNDING * scale and len(names) > 1:
        raise EcapError(f"{label} has the same value for every pair of samples. {_CURE}")
    spectrum = _Spectrum(label, scale, len(names))
    if isinstance(values, np.ndarray):
        values = spectrum.mend_dense(values)
    elif len(names) <= _LARGEST_FACTORED and 2 * values.nnz > len(names) ** 2:  # a list of all pairs
        values = type(values)(spectrum.mend_dense(values.toarray()))
    else:
        values = spectrum.mend_sparse(values)
    notices += spectrum.notices()
    return values


def _symmetric(values: Values, names: list[str], label: str) -> Values:
    allowed = _ASYMMETRY * np.abs(values.diagonal()).mean()

    def check(gaps: Values, start: int) -> None:
        if gaps.max() > allowed:
            i, j = (start + k for k in np.unravel_index(gaps.argmax(), gaps.shape))
            raise EcapError(
                f"{label} is not symmetric: for samples {quoted(names[i])} and {quoted(names[j])} it has "
                f"both {values[i, j]:g} and {values[j, i]:g}. Fill in both halves, with rows and columns in "
                "one order."
            )

    if not isinstance(values, np.ndarray):
        check(abs(values - values.T), 0)
        return ((values + values.T) / 2).tocsr()
    for stripe in stripes(values.shape):
        upper, lower = values[stripe, stripe.start :], values[stripe.start :, stripe].T
        check(np.abs(upper - lower), stripe.start)
        upper[:] = lower[:] = (upper + lower) / 2
    return values


class _Spectrum:
    """Missing calls leave a real matrix with slightly negative eigenvalues, which are set to 0."""

    def __init__(self, label: str, scale: float, n: int) -> None:
        self._label, self._scale, self._trace = label, scale, scale * n
        self._least, self._zeroed, self._lift, self._centred = 0.0, 0, 0.0, False

    def mend_dense(self, values: np.ndarray) -> np.ndarray:
        if len(values) > _LARGEST_FACTORED:
            values[np.diag_indices(len(values))] += self._needed_lift(values, whole=True)
            return values
        try:  # far quicker than eigenvalues
            np.linalg.cholesky(values + _ROUNDING * self._scale * np.eye(len(values)))
        except np.linalg.LinAlgError:
            eigenvalues, vectors = np.linalg.eigh(values)
        else:
            return values
        if self._too_negative(eigenvalues):
            # The intercept takes up what centring removes, so KING's estimates need be no more than this.
            means, self._centred = values.mean(axis=0), True
            eigenvalues, vectors = np.linalg.eigh(values - means - means[:, None] + means.mean())
            eigenvalues[np.abs(eigenvalues) <= _ROUNDING * self._scale] = 0
        self._accept(eigenvalues)
        negative = eigenvalues < 0
        self._zeroed = int(negative.sum())
        values = values - (vectors[:, negative] * eigenvalues[negative]) @ vectors[:, negative].T
        return (values + values.T) / 2

    def mend_sparse(self, values: Values) -> Values:
        """Family by family, with those of one size side by side."""
        from scipy import sparse
        from scipy.sparse.csgraph import connected_components

        family = connected_components(values, directed=False)[1]
        sizes, by_family = np.bincount(family)[family], np.argsort(family, kind="stable")
        found, changes = [np.zeros(1)], []
        for size in np.unique(sizes[sizes <= _LARGEST_FAMILY]):
            members = by_family[sizes[by_family] == size].reshape(-1, size)
            for stripe in stripes((len(members), size**2)):
                rows, columns = np.broadcast_arrays(members[stripe, :, None], members[stripe, None, :])
                blocks = values[rows.ravel(), columns.ravel()].reshape(rows.shape)
                bad = np.linalg.eigvalsh(blocks)[:, 0] < -_ROUNDING * self._scale
                eigenvalues, vectors = np.linalg.eigh(blocks[bad])
                found.append(eigenvalues[eigenvalues < 0])
                change = (vectors * np.maximum(-eigenvalues, 0)[:, None]) @ vectors.mT
                changes.append(((change + change.mT).ravel() / 2, rows[bad].ravel(), columns[bad].ravel()))
        self._accept(negative := np.concatenate(found))
        self._zeroed = len(negative) - 1
        if len(large := np.flatnonzero(sizes > _LARGEST_FAMILY)):
            lift = self._needed_lift(values[large][:, large], whole=False)
            changes.append((np.full(len(large), lift), large, large))
        added, down, across = map(np.concatenate, zip(*changes, strict=True))
        return (values + sparse.coo_array((added, (down, across)), shape=values.shape)).tocsr()

    def notices(self) -> list[str]:
        said = []
        if self._centred:
            said.append(
                f"{self._label} is a valid covariance matrix only after centring, as is usual for KING's "
                "estimates. That does no harm, since every model has an intercept."
            )
        done = [f"{counted(self._zeroed, 'negative eigenvalue')} became 0."] * bool(self._zeroed)
        done += [f"Its diagonal was raised by {self._lift:.3g}."] * bool(self._lift)
        if done:
            said.append(
                f"{self._label} is not quite positive semi-definite, as missing calls or rounding can make "
                f"it: {self._found()}. {' '.join(done)}"
            )
        return said

    def _needed_lift(self, values: Values, whole: bool) -> float:
        """Without the eigenvectors, the diagonal is raised instead."""
        least = _least_eigenvalue(lambda v: values @ v, values.shape[0])
        if whole and self._too_negative(np.array([least])):
            least = _least_eigenvalue(lambda v: _centred(values @ _centred(v)), values.shape[0])
            self._centred = True
        self._accept(np.array([least]))
        self._lift = -least if least < -_ROUNDING * self._scale else 0.0
        return self._lift

    def _too_negative(self, eigenvalues: np.ndarray) -> bool:
        share = -eigenvalues[eigenvalues < 0].sum() / self._trace
        return bool(eigenvalues.min() < _LOWEST_EIGENVALUE * self._scale or share > _NEGATIVE_SHARE)

    def _accept(self, eigenvalues: np.ndarray) -> None:
        self._least = min(self._least, eigenvalues.min())
        if self._too_negative(eigenvalues):
            raise EcapError(f"{self._label} is not positive semi-definite: {self._found()}. {_CURE}")

    def _found(self) -> str:
        return f"its least eigenvalue is {self._least:.3g}, where their mean is {self._scale:.3g}"


def _centred(vector: np.ndarray) -> np.ndarray:
    return vector - vector.mean()


def _least_eigenvalue(times: Callable[[np.ndarray], np.ndarray], n: int) -> float:
    """From above, by Lanczos steps. ARPACK would go on to converge, which is slow in a cluster near 0."""
    basis, images = np.zeros((2, _LANCZOS_STEPS, n))
    vector = np.random.default_rng(0).normal(size=n)
    for step in range(_LANCZOS_STEPS):
        length = np.linalg.norm(vector)
        for _ in range(2):
            vector = vector - (basis @ vector) @ basis
        if np.linalg.norm(vector) <= 1e-10 * length:
            break
        basis[step] = vector / np.linalg.norm(vector)
        vector = images[step] = times(basis[step])
    return float(np.linalg.eigvalsh(basis @ images.T)[0])

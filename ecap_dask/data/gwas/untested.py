"""The variants of a panel for which a locus has no statistic, where those are most of them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ecap_dask.data.gwas.ld import LdSource

_FLANK, _MOST_READ = 50_000, 2000  # bases around a lead; variants that are read for one
_CLOSE = 0.8  # r²
_USUAL_SHARE = 0.5  # of a lead's close proxies, that the statistics may lack without a warning


@dataclass(frozen=True)
class Untested:
    source: LdSource
    near: np.ndarray
    """The panel's variants around the locus."""
    tested: np.ndarray

    @classmethod
    def of(cls, source: LdSource, tested: np.ndarray) -> Untested | None:
        variants = source.variants
        if source.genotypes is None or not variants.has_positions or not (keys := variants.keys[tested]).size:
            return None
        near = variants.between(np.array([max(keys.min() - _FLANK, 0), keys.max() + _FLANK]))
        return cls(source, near, tested) if 2 * len(tested) < len(near) else None

    @property
    def total(self) -> int:
        return len(self.near)

    @property
    def count(self) -> int:
        return len(np.setdiff1d(self.near, self.tested))

    def proxies_of(self, leads: pd.DataFrame) -> list[str]:
        """The untested close proxies of those leads that have mostly such."""
        variants, genotypes, found = self.source.variants, self.source.genotypes, list[str]()
        assert genotypes is not None and variants.names is not None
        for lead in leads["in_ld"][leads["in_ld"] >= 0]:
            distances = np.abs(variants.keys[self.near] - variants.keys[lead])
            some = np.union1d(self.near[np.argsort(distances, kind="stable")[:_MOST_READ]], [lead])
            values = genotypes.take_floats(some)
            values = np.nan_to_num(values - np.ma.masked_invalid(values).mean(axis=0).filled(0))
            values /= np.linalg.norm(values, axis=0).clip(1e-9)
            close = some[(values[:, some.searchsorted(lead)] @ values) ** 2 > _CLOSE]
            if len(lacking := np.setdiff1d(close, self.tested)) > _USUAL_SHARE * len(close):
                found += variants.names[lacking].tolist()
        return found

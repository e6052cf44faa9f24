"""The summary rows that read counters write among the genes."""

from __future__ import annotations

import numpy as np

from ecap_dask.data.matrix import Matrix
from ecap_dask.messages import counted, listing

_STAR = ("N_unmapped", "N_multimapping", "N_noFeature", "N_ambiguous")
_OLD_HTSEQ = ("no_feature", "ambiguous", "too_low_aQual", "not_aligned", "alignment_not_unique")
_HTSEQ_PREFIXES = ("__", "X__")
"""R puts an X before a name that starts with an underscore."""


def summary_rows(matrix: Matrix, notices: list[str]) -> list[int]:
    """The features that count unassigned reads, which follow the depth of sequencing and are no genes."""
    if not matrix.has_feature_names:
        return []
    names = matrix.feature_names
    found = [j for j, name in enumerate(names) if name.startswith((*_HTSEQ_PREFIXES, *_STAR, *_OLD_HTSEQ))]
    # Not N_acetylserine, and not a lone feature that happens to be called "ambiguous".
    exact = (*_STAR, *_OLD_HTSEQ) if np.any(names[found] == _OLD_HTSEQ[0]) else _STAR
    found = [j for j in found if names[j].partition("#")[0] in exact or names[j].startswith(_HTSEQ_PREFIXES)]
    if found:
        notices.append(
            f"Set aside {counted(len(found), 'summary row')} of a read counter in {matrix.label}: "
            f"{listing(names[found])}."
        )
    return found

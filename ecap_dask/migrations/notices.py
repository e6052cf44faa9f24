"""Stored notices. Releases up to 0.4 kept no codes, so there the released wording tells."""

from __future__ import annotations

from collections.abc import Mapping

from ecap_dask.messages import Notice

_RELEASED_WORDS = {"(eta = 0)": "eta-off", "Samples are weighted": "weighted"}


def restored(notices: list[str], codes: Mapping[str, str] | None) -> list[str]:
    """``codes`` is what ``messages.codes_of`` gave when they were stored, if anything was."""
    if codes is None:
        codes = {text: code for text in notices for words, code in _RELEASED_WORDS.items() if words in text}
    return [Notice(codes[text], text) if text in codes else text for text in notices]

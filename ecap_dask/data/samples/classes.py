"""A response with two classes: from its labels to 0 for a control and 1 for a case."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ecap_dask.data.missing_codes import Rule
from ecap_dask.errors import EcapError, NothingToFit
from ecap_dask.messages import counted, listing, quoted

_DISEASES = re.compile(
    r"disease|tumou?rs?|cancer|\w*(?:carcin|sarc|lymph|melan|gli|blast|myel)oma|leuka?emia|infection|sepsis"
)
_CASES = re.compile(
    rf"{_DISEASES.pattern}|cases?|affected|diseased|patients?|tumou?ral|cancerous|malignant|metasta\w+|"
    r"infected|sick|ill|abnormal|dead|deceased|died|mutant|mutated|treated|exposed|responders?|relapsed?|"
    r"recurred|present|detected|true|yes|y|positive|pos|\+"
)
_CONTROLS = re.compile(
    r"controls?|ctr?ls?|ctr|hc|healthy|normal|benign|wt|wild|wildtype|mock|sham|placebo|vehicle|alive|living"
)
_ABSENCE = re.compile(r"false|negative|neg|absent|none|free|adjacent|-")
_NEGATION = re.compile(r"no|non|not|never|without|un")
_LEADING_NEGATION = re.compile(r"non|non\w{3,}|un|un(?!der)\w{4,}ed")
_ANSWERS = {"yes": True, "y": True, "true": True, "no": False, "n": False, "false": False}
_RESPELT = {
    r"\s-+\s": " ",
    r"\bw/o\b": "without",
    r"\+ve\b": " positive",
    r"-ve\b": " negative",
    r"^(?:(non).?)?survivors?$": r"\1 alive",
    r"\bwild.?type": "wildtype",
    r"\b(?:para|peri)-?(?=cancer|carcin|tumo)": "adjacent ",
}
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|[+-](?!\w)")


@dataclass(frozen=True)
class Classes:
    control: str
    case: str

    def __str__(self) -> str:
        return f"{quoted(self.case)} is the case and {quoted(self.control)} the control"


class SeveralClasses(EcapError):
    """A response has three classes or more. Text leaves no doubt of that, where numbers do."""

    def __init__(self, message: str, is_text: bool = True) -> None:
        super().__init__(message)
        self.is_text = is_text


def label_of(value: Any) -> str | None:
    """As text, in which 1, 1.0 and "1.00" are one label; None for a missing value."""
    if pd.isna(value):
        return None
    number = _number(text := str(value))
    return f"{number + 0.0:.15g}" if number is not None else text


def in_order(labels: Iterable[str]) -> list[str]:
    """Numbers by their size, and then text."""
    return sorted(labels, key=_order)


def read_labels(values: np.ndarray, rule: Rule) -> np.ndarray:
    """As text, with None where they are missing."""
    places, distinct = pd.factorize(np.asarray(values, object))
    labels = [own if own and not rule.is_missing_label(own) else None for own in map(label_of, distinct)]
    return np.array([*labels, None], object)[places]


def read_classes(
    values: np.ndarray, name: str, rule: Rule, case: str | None, plink: bool = False
) -> tuple[np.ndarray, Classes, list[str]]:
    """y, shape (n,) with NaN where it is missing, the two classes, and notices.

    ``plink`` says that the labels come from a file in one of PLINK's layouts.
    """
    places, distinct = pd.factorize(np.asarray(values, object))
    labels = [label_of(value) for value in distinct]
    coded = {label for label in labels if label and rule.is_missing_label(label)}
    present = {label for label in labels if label} - coded
    # Elsewhere 0, 1 and 2 may well be three classes.
    if rule.guess and (plink or "-9" in coded) and {"0", "2"} <= present <= {"0", "1", "2"}:
        present, coded = present - {"0"}, coded | {"0"}
    classes = _two_classes(in_order(present), name, case)
    codes = [
        1.0 if label == classes.case else 0.0 if label == classes.control else np.nan for label in labels
    ]
    notices = [f"{quoted(name)}: read {listing(sorted(coded))} as missing."] if coded else []
    return np.array([*codes, np.nan])[places], classes, notices


def _two_classes(labels: list[str], name: str, case: str | None) -> Classes:
    if len(labels) < 2:
        found = f"only one class ({quoted(labels[0])})" if labels else "no values"
        raise NothingToFit(f"The response {quoted(name)} has {found}. Give one with cases and controls.")
    if len(labels) > 2:
        raise _too_many(labels, name, case)
    first, second = labels
    if case is None:
        swap = _leaning(first, second) > _leaning(second, first)
    elif (wanted := label_of(case)) in labels:
        swap = wanted == first
    else:
        raise EcapError(
            f"The case {quoted(case)} is no class of {quoted(name)}. "
            f"Give {quoted(first)} or {quoted(second)}."
        )
    return Classes(second, first) if swap else Classes(first, second)


def _too_many(labels: list[str], name: str, case: str | None) -> EcapError:
    numbers = [_number(label) for label in labels]
    if None not in numbers and any(number % 1 for number in numbers if number):
        return EcapError(
            f"The response {quoted(name)} is continuous, with {counted(len(labels), 'value')}. "
            "Leave out --family binary, or use ECAPRegressor."
        )
    cure = f"To leave one out, give --na-values {name}:LABEL"
    if labels == ["0", "1", "2"]:
        cure = f"If 0 stands for missing, as in PLINK, give --na-values {name}:0"
    text = (
        f"The response {quoted(name)} has {len(labels):,} classes: {listing(labels)}. {cure} (na_values in "
        f"Python). `ecap fit --family multiclass`{' with no --case' * (case is not None)} fits each against "
        "the rest."
    )
    return (
        SeveralClasses(text, is_text=not any(each is not None for each in numbers))
        if case is None
        else EcapError(text)
    )


def _leaning(label: str, other: str) -> tuple[int, bool]:
    """Higher for a case than for a control, by the words that ``other`` lacks, and then by a leading "non".

    A word that only says which kind of disease, as in "wild-type glioma", is a weaker sign of a control.
    """
    words, theirs = _words(label, other), _words(other, label)
    found = set()
    for before, word, after in zip(["", *words], words, [*words[1:], ""], strict=False):
        if word in theirs:
            continue
        if word in _ANSWERS and not after and _CONTROLS.fullmatch(before):  # healthy=FALSE
            found.add(-4 if _ANSWERS[word] else 2)
        elif _NEGATION.fullmatch(word):
            leads = not before and not _LEADING_NEGATION.fullmatch(word)  # unlike non-Hodgkin
            telling = leads or not after or after in theirs or _CASES.fullmatch(after) or "of" in words
            found.add(2 if _CONTROLS.fullmatch(after) else -3 if telling else 0)
        elif not _NEGATION.fullmatch(before):
            sign = -4 if _CONTROLS.fullmatch(word) else -3 if _ABSENCE.fullmatch(word) else 0
            found.add(sign + 2 if sign and _DISEASES.fullmatch(after) else sign)
            found.add(1 if _CASES.fullmatch(word) else 0)
    return min(found - {0}, default=0), not (words and _LEADING_NEGATION.fullmatch(words[0]))


def _words(label: str, other: str) -> list[str]:
    """In lower case, and with ``uninfected`` or ``nonsmoker`` as two."""
    words: list[str] = []
    label = label.replace("−", "-")
    for form, plain in _RESPELT.items():
        label = re.sub(form, plain, label, flags=re.IGNORECASE)
    for word in map(str.casefold, _WORD.findall(label)):
        found = re.fullmatch(r"(non|un)(.{3,})", word)
        apart = found and (
            found[2] in other.casefold() or _CASES.match(found[2]) or _CONTROLS.match(found[2])
        )
        words += found.groups() if found and apart else [word]
    return words


def _order(label: str) -> tuple[bool, float, str]:
    number = _number(label)
    return number is None, number or 0.0, label


def _number(text: str) -> float | None:
    try:
        return float(text) if "_" not in text else None
    except ValueError:
        return None

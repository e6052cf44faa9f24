import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ecap_dask.model.subsets import stack_models
from ecap_dask.posterior.records import WIDEST, Limits, Record, merge

MODELS = st.frozensets(st.integers(0, 7), max_size=4)
RECORDS = st.lists(st.lists(MODELS, min_size=1, max_size=12, unique=True), min_size=1, max_size=6)


def score(model):
    return -3.0 * (sum(model) % 9)  # many ties, and some too deep to keep


def record(models):
    rows = stack_models(np.array([[*sorted(model), -1]], np.int32) for model in models)
    return Record(rows, np.array([score(model) for model in models]), np.zeros(len(models), np.uint8))


def spelt(merged):
    return [frozenset(row[row >= 0].tolist()) for row in merged.models]


@given(RECORDS)
def test_the_merge_is_a_set_union_less_what_cannot_matter(lists):
    union = set().union(*lists)
    best = max(map(score, union))
    found = spelt(merge(map(record, lists)))
    assert len(found) == len(set(found))
    assert set(found) == {model for model in union if score(model) > best - WIDEST.depth}


@given(RECORDS, st.randoms(), st.sampled_from([2, 5, 1000]))
def test_neither_order_nor_repeats_change_the_merge(lists, random, capacity):
    records = [record(models).found_by(1 << i % 2) for i, models in enumerate(lists)]
    again = records + random.choices(records, k=4)
    random.shuffle(again)
    first, second = merge(records, Limits(capacity)), merge(again, Limits(capacity))
    assert len(first.scores) <= capacity
    for ours, theirs in zip(first, second, strict=True):
        np.testing.assert_array_equal(ours, theirs)

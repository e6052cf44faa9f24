"""tests/released runs the releases' own files. Here Settings changes, as it will in later releases."""

from dataclasses import asdict, dataclass, field
from pathlib import Path

import pytest

from ecap_dask.migrations import runs
from ecap_dask.migrations.settings import DEFAULTS_UNTIL_0_4, of_finished_run
from ecap_dask.runs.digest import digest
from ecap_dask.runs.documents import read_document
from ecap_dask.runs.manifest import data_differences, option_differences
from ecap_dask.settings import Settings

RELEASED = Path(__file__).parents[1] / "released"


@dataclass(frozen=True, kw_only=True)
class LaterSettings(Settings):
    search: str = "sss"
    novel: list = field(default_factory=list)


@pytest.mark.parametrize(
    ("stored", "given", "refused"),
    [
        ({}, {}, []),
        ({}, {"search": "s5"}, []),
        ({"alpha": 0.5}, {"alpha": 0.5}, []),
        ({"alpha": 0.5}, {}, ["--alpha was 0.5 and is now 0.999"]),
        ({}, {"alpha": 0.5}, ["--alpha was 0.999 and is now 0.5"]),
        ({}, {"novel": ["a"]}, ["--novel was empty and is now a"]),
    ],
)
def test_only_the_users_own_changes_make_another_run(monkeypatch, stored, given, refused):
    monkeypatch.setattr(runs, "Settings", LaterSettings)
    old = {"data": {"parts": {"the LD": "a", "the loci": "b"}}, "settings": DEFAULTS_UNTIL_0_4 | stored}
    old |= {"options": {"scan": {"window": 5}}, "model": 3}
    new = {"data": {"parts": {"the LD": "a", "the loci": "c", "the filters": "d"}}}
    new |= {"settings": asdict(LaterSettings(**given)), "options": {"scan": {"window": 5, "min_info": 0.8}}}
    then = runs.comparable_record(old, new)
    assert list(option_differences(then["settings"], new["settings"])) == refused
    assert not list(option_differences(then["options"]["scan"], new["options"]["scan"]))
    assert not list(data_differences(then["data"], new["data"]))


@pytest.mark.parametrize(
    "path", sorted(RELEASED.glob("*/*/.work/plan.json")), ids=lambda p: "/".join(p.parts[-4:-2])
)
def test_a_plan_keeps_its_marks_and_its_choices_and_takes_new_defaults(path):
    plan = runs.current_plan(read_document(path, ""), digest)
    assert (path.parent / "checkpoints" / plan["marks"] / "prepared").exists()
    settings = LaterSettings(**plan["settings"])
    assert (settings.seed, settings.search) == (3, "sss")


def test_a_finished_run_keeps_the_behaviour_of_its_release():
    assert of_finished_run({"seed": 1}).background == "none"
    assert of_finished_run({"seed": 1, "background": "auto"}).background == "auto"

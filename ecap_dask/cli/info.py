"""``ecap info``."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ecap_dask.cli.data_options import na_values_option
from ecap_dask.cli.display import say, show_outcome
from ecap_dask.cli.publish import show_scan
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted, without_secrets
from ecap_dask.results.kinds import CV, FIT, SCAN, VALIDATION

if TYPE_CHECKING:
    from ecap_dask.data.matrix import Matrix

_MOST_FAULTS = 20


@click.command("info")
@click.argument("location", metavar="STORE|DIR")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.option("--verify", is_flag=True, help="Check every file against its checksum.")
@na_values_option
def command(location: str, as_json: bool, verify: bool, na_values: tuple[str, ...]) -> None:
    """Describe a store or a result folder.

    Any other file that `ecap convert` reads is described as it would be read.
    """
    markers = ("zarr.json", ".zarray", ".zgroup", "X_checksums")
    if os.path.isdir(location) and not any(os.path.exists(os.path.join(location, name)) for name in markers):
        _show_results(location, as_json, verify)
    else:
        _show_matrix(location, as_json, verify, na_values)


def _show_results(location: str, as_json: bool, verify: bool) -> None:
    from ecap_dask.results import folder
    from ecap_dask.results.external import read_external

    if SCAN.is_in(location):
        return _show_scan(Path(location), as_json, verify)
    if VALIDATION.is_in(location):
        found = read_external(location)  # which tests the archive's checksums
        return (
            click.echo(json.dumps(VALIDATION.load_summary(location), indent=2))
            if as_json
            else show_outcome(found)
        )
    places = folder.result_folders(location)
    summaries: dict[str, Any] = {}
    for place in places:
        fit, cv = (k.load_summary(place) if k.is_in(place) else None for k in (FIT, CV))
        summaries[place.name] = {**fit, "cv": cv} if fit and cv else fit or cv
        for summary, load in ((fit, folder.read_fit), (cv, folder.read_cv)):
            if summary and (verify or not as_json):
                outcome = load(place)  # which tests the archive's checksums
                if not as_json:
                    show_outcome(outcome)
    if as_json:
        alone = os.path.samefile(places[0], location)
        click.echo(json.dumps(summaries[places[0].name] if alone else summaries, indent=2))
    elif verify:
        say("Verified: the result is whole.")


def _show_scan(folder: Path, as_json: bool, verify: bool) -> None:
    from ecap_dask.scans.result import load_scan, verify_scan

    if verify:
        verify_scan(folder)
    if as_json:
        return click.echo(json.dumps(SCAN.load_summary(folder), indent=2))
    show_scan(load_scan(folder), folder)
    if verify:
        say("Verified: the result is whole.")


def _show_matrix(location: str, as_json: bool, verify: bool, na_values: tuple[str, ...]) -> None:
    from ecap_dask.data.formats.hints import Hints
    from ecap_dask.data.formats.inputs import open_matrix
    from ecap_dask.data.missing_codes import NaValues

    matrix = open_matrix([location], Hints(na_values=NaValues.parse(na_values)))
    if verify:
        _verify(matrix)
    facts = _facts(matrix) | ({"verified": True} if verify else {})
    if as_json:
        click.echo(json.dumps(facts, indent=2))
        return
    n, p = matrix.shape
    say(f"{without_secrets(location)}: {counted(n, 'sample')} by {counted(p, 'feature')}, {matrix.dtype}")
    for key, value in facts.items():
        if value and key not in ("n_samples", "n_features", "dtype", "notices", "verified"):
            shown = ", ".join(value) if isinstance(value, list) else value
            say(f"  {key.removeprefix('n_').replace('_', ' ').capitalize():<21}{shown}")
    for notice in matrix.notices:
        say(f"Note: {notice}")
    if verify:
        say("Verified: every file matches its checksum.")


def _facts(matrix: Matrix) -> dict[str, Any]:
    from ecap_dask.data.matrix.store import StoreMatrix

    facts = {
        "n_samples": matrix.shape[0],
        "n_features": matrix.shape[1],
        "dtype": matrix.dtype.name,
        "first_samples": [] if matrix.sample_ids is None else matrix.sample_ids[:5].tolist(),
        "first_features": matrix.feature_names[:5].tolist() if matrix.has_feature_names else [],
        "sample_annotations": list(matrix.sample_annotations),
        "feature_annotations": list(matrix.annotations),
        "notices": list(matrix.notices),
    }
    if isinstance(matrix, StoreMatrix):
        kept = ("format_version", "written_by", "chunk_columns", "fingerprint")
        facts |= {key: matrix.metadata[key] for key in kept} | {"n_chunks": matrix.n_chunks}
    return facts


def _verify(matrix: Matrix) -> None:
    from ecap_dask.data.matrix.store import CURE, StoreMatrix

    if not isinstance(matrix, StoreMatrix):
        raise EcapError(
            f"{matrix.label} is no store, so it has no checksums to verify. `ecap convert` adds them."
        )
    if faults := matrix.verify():
        more = [f"and {len(faults) - _MOST_FAULTS:,} more"] if len(faults) > _MOST_FAULTS else []
        listed = "".join(f"\n  {fault}" for fault in faults[:_MOST_FAULTS] + more)
        raise EcapError(f"The store {matrix.location} is damaged:{listed}\n{CURE}")

"""Translating the document of a format 2 file into today's fields.

Format 2 had some facts only as the text of a summary, and kept others among an estimator's
settings. Format 1 had the same gaps, and shares ``counts_from_facts``.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import asdict

from survaft.data.dataset import Counts
from survaft.saving.archive import Json

STUTE_MEASURES = ("tail_mass", "effective_nobs")
_ROW_NOTE = re.compile(r"Row (.*?) (decides .* almost alone\..*)", re.DOTALL)


def upgraded(document: Json) -> Json:
    """Translate a document in place, and return it. One of a later format is left as it is."""
    model = document["model"]
    data = model["data"]
    if "counts" not in data:
        data["counts"] = asdict(counts_from_facts(data["facts"], data["nobs"]))
    for owner in _owners_of_estimators(document["results"]):
        estimator = owner["estimator"]
        if estimator["kind"] == "stute" and "tail_mass" in estimator:
            model.setdefault("measures", {name: estimator[name] for name in STUTE_MEASURES})
        if "found" in estimator:
            owner["working_correlation"] = estimator["found"]
        if "notes" in owner and "row_notes" not in owner:
            _move_row_notes(owner)
    return document


def counts_from_facts(facts: dict[str, str], nobs: int) -> Counts:
    """Recover the counts from the header of a summary, as the released versions wrote it."""

    def count(label: str) -> int | None:
        return int(facts[label].replace(",", "")) if label in facts else None

    return Counts(
        size=count("Subjects") or count("Rows, by their counts") or nobs,
        clusters=count("Clusters"),
        by_subject="Subjects" in facts,
        has_unseen_stretches="Gaps" in facts and bool(count("Delayed entries") or count("Gaps")),
    )


def _owners_of_estimators(results: Json) -> Iterator[Json]:
    """Every estimate and every specification of a path in the results."""
    for name in ("estimate", "spec"):
        if results.get(name) is not None:
            yield results[name]
    for part in [*results.get("paths", ()), results.get("best"), results.get("best_1se")]:
        if part is not None:
            yield from _owners_of_estimators(part)


def _move_row_notes(estimate: Json) -> None:
    """Split the label of a row from the text of its note, so that a later save can remove it."""
    matches = [(note, _ROW_NOTE.fullmatch(note)) for note in estimate["notes"]]
    estimate["notes"] = [note for note, match in matches if not match]
    estimate["row_notes"] = [
        {"label": match[1], "finding": match[2]} for _, match in matches if match
    ]

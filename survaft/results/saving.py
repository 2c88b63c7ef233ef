"""Saving and loading results.

A file is one line, ``survaft-results <version>``, then a pickle. The pickle names this package's
classes and their attributes, so renaming either is a change of format: raise the version, and
translate the old names when loading.
"""

from __future__ import annotations

import copy
import os
import pickle
import shutil
import uuid
from pathlib import Path
from typing import Any, Self

from survaft._portable import dump
from survaft.data.dataset import Dataset
from survaft.inference.covariance import CovarianceRequest
from survaft.results.estimate import Estimate

FORMAT_VERSION = 1
_MAGIC = b"survaft-results"
_REMOVED = "This needs the training rows, and the results were saved with remove_data=True."


class RemovedData:
    """What describes a dataset, without its rows."""

    def __init__(self, data: Dataset) -> None:
        self.schema, self.facts, self.longest_time = data.schema, data.facts, data.longest_time
        self.nobs, self.n_events, self.n_missing = data.nobs, data.n_events, data.n_missing

    @property
    def sample(self) -> Any:
        raise ValueError(_REMOVED)

    index = sample


class RemovedModel:
    """Stands in for the model of results saved with ``remove_data=True``."""

    doubts: tuple[str, ...] = ()
    """The model's doubts about its data, for the fits that a path goes on to make."""

    def __init__(self, model: Any) -> None:
        self.data = RemovedData(model.data)
        self.title, self.formula = model.title, model.formula
        self.exog_names, self.endog_names = model.exog_names, model.endog_names
        self._results_class = model._results_class

    def _doubts(self, estimator: Any) -> tuple[str, ...]:
        return self.doubts

    def _request(self, cov_type: str | None, plain: bool, *args: Any) -> CovarianceRequest:
        return CovarianceRequest(cov_type or "none", *args)

    def _penalized_results(
        self, penalty: Any, spec: Any, alpha: float, near: Any, refit: bool, request: Any
    ) -> Any:
        if near.alpha != alpha or refit or request.kind != "none":
            raise ValueError(_REMOVED)
        estimate = Estimate(near, notes=self.doubts, estimator=spec.estimator)
        return self._results_class(self, estimate.of_penalty(penalty, spec))


class Saveable:
    """Mixed into fit, path and cross-validation results."""

    model: Any

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        _check_version(state.pop("_format_version"))
        vars(self).update(state)

    def _without_data(self, model: RemovedModel) -> Self:
        """A copy that refers to this stand-in. Subclasses first compute what they must keep."""
        stripped = copy.copy(self)
        stripped.model = model
        return stripped

    def save(self, path: str | os.PathLike[str], remove_data: bool = False) -> None:
        """Write a file that :func:`survaft.load` opens. A failure leaves any old file whole.

        Parameters
        ----------
        path : str or path
        remove_data : bool
            Leave out the training rows. Summaries and predictions for new data still work. What
            remains is listed in the manual, under saving.
        """
        results = self._without_data(RemovedModel(self.model)) if remove_data else self
        target = Path(path).resolve()
        draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
        try:
            with open(draft, "xb") as file:
                if target.exists():
                    shutil.copymode(target, draft)
                file.write(b"%s %d\n" % (_MAGIC, FORMAT_VERSION))
                dump(results, file)
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, target)
        except FileNotFoundError:
            raise FileNotFoundError(f"There is no folder {target.parent} to save in.") from None
        finally:
            draft.unlink(missing_ok=True)


def _check_version(version: int) -> None:
    if version > FORMAT_VERSION:
        raise ValueError(
            f"These results have format {version}, and this survaft reads up to {FORMAT_VERSION}. "
            "Upgrade survaft."
        )


def load(path: str | os.PathLike[str]) -> Any:
    """Open results written by ``save``.

    **Load only files that you trust.** Like any pickle, the file can run code.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import survaft as sa
    >>> fit = sa.rank_aft("Surv(time, status == 2) ~ age", sa.datasets.load_pbc()).fit()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(pathlib.Path(folder) / "fit.survaft", remove_data=True)
    ...     sa.load(pathlib.Path(folder) / "fit.survaft").params.equals(fit.params)
    True
    """
    with open(path, "rb") as file:
        magic, _, version = file.readline(64).strip().partition(b" ")
        if magic != _MAGIC or not version.isdigit():
            raise ValueError(f"{path} was not written by the save method of survaft's results.")
        _check_version(int(version))
        try:
            return pickle.load(file)
        except (EOFError, pickle.UnpicklingError) as error:
            raise ValueError(f"{path} is cut short or damaged.") from error

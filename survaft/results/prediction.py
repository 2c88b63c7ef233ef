"""Predictions of a fit, with and without intervals."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from survaft._checks import listing
from survaft._options import Options
from survaft._runtime import single_blas_thread
from survaft._typing import Bools, Floats, Ints
from survaft.data.dataset import Dataset
from survaft.data.response import read_offset
from survaft.data.rows import labelled_like, per_row
from survaft.data.sample import Sample
from survaft.data.scaling import with_ones
from survaft.exceptions import (
    ExtrapolationWarning,
    InferenceWarning,
    UnboundedEstimateWarning,
    warn,
)
from survaft.fitting.record import Estimate
from survaft.inference.resampling import (
    Outcome,
    Refit,
    Scheme,
    perturbed,
    resample,
    too_many_failed,
)
from survaft.prediction.curve import ResidualCurve, stratum_curves
from survaft.prediction.question import Question, check_times
from survaft.results.described import Described
from survaft.results.predicted import PredictionResults
from survaft.scoring.concordance import concordance, defined
from survaft.solvers.point import Point


@dataclass(frozen=True)
class _Subjects:
    """The complete rows of some data, and where they belong in it."""

    index: pd.Index
    complete: Bools
    exog: Floats
    strata: Ints
    given: Floats
    offset: Floats | float = 0.0

    def linear(self, point: Point) -> Floats:
        return point.predict(self.exog) + self.offset

    def label(self, values: Floats, question: Question) -> pd.Series | pd.DataFrame:
        full = np.full((len(self.index), values.shape[1]), np.nan)
        full[self.complete] = values
        if question.times is None:
            return pd.Series(full[:, 0], self.index)
        return pd.DataFrame(full, self.index, pd.Index(question.times, name="time"))


class Predictions:
    """Mixed into the results of one fit."""

    model: Described
    _point: Point
    _estimate: Estimate

    def _check_question(self, question: Question) -> None:
        """Refuse what this model cannot predict."""

    @cached_property
    def _curves(self) -> dict[int, ResidualCurve]:
        sample = self.model.data.sample
        return stratum_curves(sample, sample.log_time - self._point.predict(sample.exog))

    def predict(
        self,
        newdata: Any = None,
        which: str = "linear",
        *,
        q: float | None = None,
        tau: float | None = None,
        given: Any = None,
        offset: Any = None,
        exog: Any = None,
    ) -> pd.Series:
        """Predict for new rows, or for the rows used.

        Times come from the Kaplan-Meier curve of the residuals. Where an answer needs more of that
        curve than the data show, an ``ExtrapolationWarning`` says so.

        Parameters
        ----------
        newdata : DataFrame or array, optional
            Rows with a missing covariate get NaN. The index and length are kept.
        which : {"linear", "median", "quantile", "mean", "rmst"}
            The linear predictor, of which larger values mean longer survival; or a survival time.
            A quantile that the data do not reach is NaN.
        q : float
            For ``"quantile"``: the share that has had the event by the time returned.
        tau : float
            For ``"rmst"``: the horizon of the restricted mean.
        given : float, array or column name, optional
            A time that the subject is known to have survived. Results are still times from zero.
        offset : float, array or column name, optional
            For a model with an offset. By default it comes from ``newdata``, as it did in training.
        exog : optional
            statsmodels' name for ``newdata``.

        Examples
        --------
        >>> import survaft as sa
        >>> pbc = sa.datasets.load_pbc()
        >>> fit = sa.rank_aft("Surv(time, status == 2) ~ age + np.log(bili)", pbc).fit()
        >>> bool(fit.predict({"age": 50, "bili": 5}, "median").item() < 2000)
        True
        """
        question = Question.checked(which, q, tau, None)
        subjects = self._subjects(_either(newdata, exog), question, given, offset)
        return subjects.label(self._answer(question, subjects), question)

    def predict_survival(
        self, newdata: Any, times: Any, *, given: Any = None, offset: Any = None
    ) -> pd.DataFrame:
        """The chance of surviving beyond each time: a row a subject, and a column a time.

        ``newdata``, ``given`` and ``offset`` are as for :meth:`predict`.
        """
        question = Question.checked("survival", None, None, times)
        subjects = self._subjects(newdata, question, given, offset)
        return subjects.label(self._answer(question, subjects), question)

    @single_blas_thread()
    def get_prediction(
        self,
        newdata: Any = None,
        which: str = "linear",
        *,
        q: float | None = None,
        tau: float | None = None,
        times: Any = None,
        given: Any = None,
        offset: Any = None,
        exog: Any = None,
        n_resamples: int = 200,
        seed: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> PredictionResults:
        """Predictions with confidence intervals.

        The linear predictor uses the fit's covariance if it has one. Otherwise, both the fit and
        the residuals' curve are repeated on perturbation resamples, with any alpha held fixed.

        Parameters
        ----------
        newdata, which, q, tau, given, offset, exog
            As for :meth:`predict`. ``which`` may also be ``"survival"``, with ``times``.
        n_resamples, seed, n_jobs, progress
            As for ``fit``.
        """
        question = Question.checked(which, q, tau, times)
        subjects = self._subjects(_either(newdata, exog), question, given, offset)
        values = self._answer(question, subjects)
        label = partial(subjects.label, question=question)
        covariance, open_rows = self._estimate.covariance, self._open_rows(question, subjects)
        if which == "linear":
            _caution_open(open_rows)
        self._caution_doubted(subjects.exog[~open_rows], self._estimate.coarse)
        results = partial(PredictionResults, label, values, unknown=open_rows, span=question.span)
        if which == "linear" and covariance is not None:
            exog = subjects.exog
            exog = exog if self._point.intercept is None else with_ones(exog)
            exog, unknown = exog[:, covariance.positions], np.isnan(np.diag(covariance.matrix))
            variance = np.einsum("ij,ij->i", exog @ np.nan_to_num(covariance.matrix), exog)
            variance[exog[:, unknown].any(axis=1)] = np.nan
            return results(errors=np.sqrt(variance)[:, None])
        if which != "linear" and self._estimate.out_of_fold:
            raise ValueError(
                "Resamples cannot repeat the out-of-fold residuals, so these predictions have no "
                "interval. Use predict() or predict_survival()."
            )
        options = Options("perturbation", n_resamples, seed, n_jobs, progress)
        scheme = Scheme(
            self.model.data.sample, "perturbation", self._estimate.estimator.weight_degree
        )
        assert self._estimate.refit is not None
        task = partial(_answer_again, self._estimate.refit, question, subjects, scheme.whole_strata)
        draws = self._resampled(task, scheme, options)
        linear = subjects.linear(self._point)
        cut_short = (
            which == "mean"
            and question.answer(self._curves, linear, subjects.strata, subjects.given)[1]
        )
        return results(draws=np.array(draws), cut_short=cut_short)

    @staticmethod
    def _resampled(
        task: Callable[[Sample, np.random.Generator], Outcome | None],
        scheme: Scheme,
        options: Options,
    ) -> list[Outcome]:
        draws, wanted = resample(task, scheme, options), options.n_resamples
        if too_many_failed(wanted - len(draws), wanted):
            message = f"{wanted - len(draws)} of {wanted} resamples had no usable fit."
            if len(draws) < max(wanted / 2, 2):
                raise ValueError(f"{message} There are too few left for an interval.")
            warn(f"{message} The intervals may be too narrow: use fewer columns.", InferenceWarning)
        return draws

    def _caution_doubted(self, exog: Floats, everything: bool) -> None:
        """Errors and resamples are no better for a prediction than for its coefficients."""
        if (doubted := self._estimate.doubted) is None or not len(exog):
            return
        doubted = doubted[-exog.shape[1] :] & (exog.any(axis=0) | everything)
        if self._estimate.unbounded is not None:
            doubted &= ~self._estimate.unbounded.columns
        if doubted.any():
            names = listing(np.array(self.model.exog_names[-len(doubted) :])[doubted])
            warn(
                f"These intervals may be far too narrow: they rest on the errors of {names}, which "
                "cannot be trusted. The fit's summary says why.",
                InferenceWarning,
            )

    def score(self, newdata: Any = None) -> float:
        """Harrell's concordance on new data with a response, or (optimistically) on the rows used.

        For a model made from arrays, pass the tuple ``(time, event, exog)``.
        """
        data = self.model.data
        sample = data.sample if newdata is None else data.schema.read_sample(newdata)[0]
        return defined(concordance(sample, self._point.predict(sample.exog))[0])

    def _has_seen(self, sample: Sample) -> bool:
        """Whether most events here were in training, or the reverse, as their residuals show."""
        point, data = self._point, self.model.data
        resid = (sample.log_time - point.predict(sample.exog))[sample.event]
        if isinstance(data, Dataset):
            known = (data.sample.log_time - point.predict(data.sample.exog))[data.sample.event]
        elif "_curves" in vars(self):
            known = np.concatenate([curve.steps for curve in self._curves.values()])
        else:
            return False
        ours, theirs = (np.unique(np.round(each, 9), return_counts=True) for each in (known, resid))
        # Tied times and few patterns of covariates repeat by chance. Then the counts must too.
        if len(ours[0]) < 0.8 * len(known):
            return all(map(np.array_equal, ours, theirs))
        return bool(np.isin(theirs[0], ours[0]).sum() > 0.5 * min(len(theirs[0]), len(ours[0])))

    def _subjects(
        self, newdata: Any, question: Question, given: Any, offset: Any = None
    ) -> _Subjects:
        self._check_question(question)
        data = self.model.data
        if offset is not None and ("offset" not in data.schema.row_options or newdata is None):
            raise ValueError("offset is for new data, and a model that was fitted with one.")
        if newdata is None:
            offset = data.sample.offset
            frame, exog = pd.DataFrame(index=data.index), data.sample.exog
            complete, strata = np.ones(len(frame), dtype=bool), data.sample.strata
            if isinstance(given, str):
                raise ValueError("given can name a column only of newdata. Pass the frame too.")
            if np.ndim(given) and isinstance(data, Dataset):
                given = data.align(given, "given").to_numpy()
        else:
            frame, complete, exog = data.schema.new_rows(newdata)
            frame = labelled_like(frame, newdata, [given, offset])
            if offset is None and "offset" in data.schema.row_options:
                offset = data.schema.row_values(frame, "offset")
            if offset is not None:
                scalar = np.ndim(offset) == 0 and not isinstance(offset, str)
                offset = per_row([offset] * len(frame) if scalar else offset, frame, "offset")
                known = offset.notna().to_numpy()
                exog, complete = exog[known[complete]], complete & known
                offset = read_offset(offset[complete])
            strata = None if question.which == "linear" else data.schema.strata_of(frame)
        if given is not None and question.which == "linear":
            raise ValueError("given applies to times and survival, not to the linear predictor.")
        if np.ndim(given) or isinstance(given, str):
            given = per_row(given, frame, "given").to_numpy()[complete]
        lived = np.broadcast_to(check_times("given", 0 if given is None else given), len(exog))
        codes = np.zeros(len(exog), dtype=np.intp) if strata is None else strata[complete]
        return _Subjects(
            frame.index, complete, exog, codes, lived, 0.0 if offset is None else offset
        )

    def _answer(self, question: Question, subjects: _Subjects) -> Floats:
        linear = subjects.linear(self._point)
        if question.which == "linear":
            return linear[:, None]
        values, beyond = question.answer(self._curves, linear, subjects.strata, subjects.given)
        _caution_open(self._open_rows(question, subjects))
        if beyond.any():
            warn(
                question.caution(int(beyond.sum()), bool(subjects.given.any())),
                ExtrapolationWarning,
            )
        return values

    def _open_rows(self, question: Question, subjects: _Subjects) -> Bools:
        """The subjects whose answer moves along a direction in which the fit has no limit."""
        if (unbounded := self._estimate.unbounded) is None:
            return np.zeros(len(subjects.exog), dtype=bool)
        relative = question.which != "linear" or self._point.intercept is not None
        heights = unbounded.heights(subjects.exog, subjects.strata if relative else None)
        return np.count_nonzero(heights, axis=1) > 0


def _either(newdata: Any, exog: Any) -> Any:
    if newdata is not None and exog is not None:
        raise ValueError("exog is another name for newdata. Give one of them.")
    return exog if newdata is None else newdata


def _caution_open(rows: Bools) -> None:
    if count := int(rows.sum()):
        warn(
            f"For {count} row{'s' * (count != 1)}, the data put no limit on the prediction, as in "
            "a level with no events. The value is one of many that fit equally well. Merge the "
            "level with another.",
            UnboundedEstimateWarning,
        )


def _answer_again(
    refit: Refit,
    question: Question,
    subjects: _Subjects,
    whole_strata: bool,
    sample: Sample,
    rng: np.random.Generator,
) -> Floats | None:
    point = refit(sample)
    if point is None:
        return None
    linear = subjects.linear(point)
    if question.which == "linear":
        return linear[:, None]
    if whole_strata:  # a weight on the whole stratum leaves its own curve as it was
        sample = perturbed(sample, rng)
    curves = stratum_curves(sample, sample.log_time - point.predict(sample.exog))
    values = question.answer(curves, linear, subjects.strata, subjects.given)[0]
    # A quantile that is not reached lies above all those that are.
    return np.nan_to_num(values, nan=np.inf) if question.which == "quantile" else values

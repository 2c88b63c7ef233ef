"""Predictions of a fit, with and without intervals."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from survaft._checks import listing
from survaft._limits import check_size
from survaft._options import Options
from survaft._runtime import single_blas_thread
from survaft._typing import Bools, Floats
from survaft.data.dataset import Dataset
from survaft.data.sample import Sample
from survaft.data.scaling import with_ones
from survaft.exceptions import (
    ExtrapolationWarning,
    InferenceWarning,
    UnboundedEstimateWarning,
    warn,
)
from survaft.fitting.misfit import caution_resting_on
from survaft.fitting.refitter import PenalizedRefitter
from survaft.inference.confidence_limits import ClusterAllowance
from survaft.inference.resampling import (
    Outcome,
    Refit,
    Scheme,
    perturbed,
    resample,
    too_many_failed,
)
from survaft.prediction.binomial import binomial_limits
from survaft.prediction.curve import ResidualCurve
from survaft.prediction.question import Question
from survaft.prediction.smooth import curves_of, smooth_curves
from survaft.prediction.subjects import Subjects, new_subjects, rows_used
from survaft.results.described import NEEDS_ROWS
from survaft.results.predicted import PredictionResults
from survaft.results.signature import Signature
from survaft.scoring.concordance import concordance, defined

_ROUNDING = 1e-9
"""The longest time comes back from its logarithm with a relative error below this."""
_WORKING_COPIES = 5
"""Of the answer: the clock, positions on the curve, the values, and the labelled table."""
_NEARLY_NOBODY = 0.01
"""A curve that has fallen below this by the end of follow-up says all there is to say after it."""


class Predictions(Signature):
    """Mixed into the results of one fit."""

    def _check_question(self, question: Question) -> None:
        """Refuse what this model cannot predict."""

    def _check_kind(self, question: Question) -> None:
        recurrent = self.model.data.schema.recurrent
        if question.which == "hazard" and not self._estimate.estimator.has_likelihood:
            raise ValueError("A hazard needs a smooth law of errors. Use flexible_aft.")
        if question.which == "hazard" and not np.all(question.times):
            raise ValueError("A hazard needs times above zero.")
        if question.which not in ("linear", "hazard") and recurrent != (question.which == "count"):
            raise ValueError(
                "These events recur, so there is no one survival time. Use predict_count()."
                if recurrent
                else "Counts are for recurrent events. Use predict_survival()."
            )

    @cached_property
    def _curves(self) -> dict[int, ResidualCurve]:
        if self._point.law is not None:
            return smooth_curves(self._point.law)
        return curves_of(self._point, self.model.data.sample)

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
            It needs only the columns in use, which :meth:`signature` lists. Rows that lack one of
            those get NaN. The index and length are kept.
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
        self, newdata: Any, times: Any, *, given: Any = None, offset: Any = None, path: bool = False
    ) -> pd.DataFrame:
        """The chance of surviving beyond each time: a row a subject, and a column a time.

        ``newdata``, ``given`` and ``offset`` are as for :meth:`predict`. With ``path``, the rows
        are the stages of a subject whose covariates change: each holds from its start until the
        next. If they have the model's subject column, there is a curve for each subject.
        """
        question = Question.checked("survival", None, None, times)
        subjects = self._subjects(newdata, question, given, offset, path)
        return subjects.label(self._answer(question, subjects), question)

    def predict_count(
        self, newdata: Any, times: Any, *, given: Any = None, offset: Any = None, path: bool = False
    ) -> pd.DataFrame:
        """For recurrent events: the number expected by each time, since zero or since ``given``.

        The arguments are those of :meth:`predict_survival`.
        """
        question = Question.checked("count", None, None, times)
        subjects = self._subjects(newdata, question, given, offset, path)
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
        path: bool = False,
        n_resamples: int = 200,
        seed: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> PredictionResults:
        """Predictions with confidence intervals.

        The linear predictor uses the fit's covariance if it has one. Otherwise, both the fit and
        the residuals' curve are repeated on perturbation resamples, with any alpha held fixed.
        Those may select other columns, so the new data then need all the model's.

        Parameters
        ----------
        newdata, which, q, tau, given, offset, exog
            As for :meth:`predict`. With ``times``, ``which`` is ``"survival"``, ``"count"`` or
            ``"hazard"``.
        path : bool
            As for :meth:`predict_survival`.
        n_resamples, seed, n_jobs, progress
            As for ``fit``.
        """
        question = Question.checked(which, q, tau, times)
        # A resample at the same alpha may select columns that this fit does not.
        reselects = isinstance(self._estimate.refit, PenalizedRefitter) and (
            which != "linear" or self._estimate.covariance is None
        )
        subjects = self._subjects(_either(newdata, exog), question, given, offset, path, reselects)
        values = self._answer(question, subjects)
        label = partial(subjects.label, question=question)
        covariance, open_rows = self._estimate.covariance, self._open_rows(question, subjects)
        if which == "linear":
            _caution_open(open_rows)
        self._caution_doubted(
            subjects.exog if path else subjects.exog[~open_rows], self._estimate.coarse
        )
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
        _check_answer_size(len(values), values.shape[1], n_resamples)
        scheme = Scheme(
            self.model.data.sample, "perturbation", self._estimate.estimator.weight_degree
        )
        assert self._estimate.refit is not None
        task = partial(_answer_again, self._estimate.refit, question, subjects, scheme.whole_strata)
        draws = self._resampled(task, scheme, options)
        cut_short = which == "mean" and subjects.answer(question, self._curves, self._point)[1]
        sample = self.model.data.sample
        return results(
            draws=np.array(draws),
            cut_short=cut_short,
            least=binomial_limits(question, subjects, self._point, sample),
            clusters=ClusterAllowance.of(sample),
        )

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
        sample = data.sample if newdata is None else self._read_sample(newdata)[0]
        return defined(concordance(sample, self._point.predict(sample.exog))[0])

    def _has_seen(self, sample: Sample) -> bool:
        """Whether most events here were in training, or the reverse, as their residuals show."""
        point, data = self._point, self.model.data
        resid = (sample.log_time - point.predict(sample.exog))[sample.event]
        if isinstance(data, Dataset):
            known = (data.sample.log_time - point.predict(data.sample.exog))[data.sample.event]
        elif "_curves" in vars(self) and point.law is None:
            known = np.concatenate([curve.steps for curve in self._curves.values()])
        else:
            return False
        ours, theirs = (np.unique(np.round(each, 9), return_counts=True) for each in (known, resid))
        # Tied times and few patterns of covariates repeat by chance. Then the counts must too.
        if len(ours[0]) < 0.8 * len(known):
            return all(map(np.array_equal, ours, theirs))
        return bool(np.isin(theirs[0], ours[0]).sum() > 0.5 * min(len(theirs[0]), len(ours[0])))

    def _subjects(
        self,
        newdata: Any,
        question: Question,
        given: Any,
        offset: Any = None,
        path: bool = False,
        all_columns: bool = False,
    ) -> Subjects:
        """With ``all_columns``, new data are also read where the fit's coefficient is zero."""
        self._check_question(question)
        self._check_kind(question)
        data, timed = self.model.data, question.which != "linear"
        if offset is not None and ("offset" not in data.schema.row_options or newdata is None):
            raise ValueError("offset is for new data, and a model that was fitted with one.")
        if given is not None and not timed:
            raise ValueError("given applies to times and survival, not to the linear predictor.")
        if path and (newdata is None or question.times is None):
            raise ValueError("path=True needs new data, and is for survival or counts at times.")
        if newdata is not None:
            schema = data.schema if all_columns else self._schema
            subjects = new_subjects(schema, newdata, timed, given, offset, path)
            self._caution_far(subjects.exog)
        elif isinstance(data, Dataset):
            subjects = rows_used(data, given)
        else:
            raise ValueError(NEEDS_ROWS)
        if question.times is not None:
            _check_answer_size(len(subjects.index), len(question.times))
        return subjects

    def _answer(self, question: Question, subjects: Subjects) -> Floats:
        if question.which == "linear":
            return subjects.linear(self._point)[:, None]
        values, beyond = subjects.answer(question, self._curves, self._point)
        open_rows = self._open_rows(question, subjects)
        _caution_open(open_rows)
        caution_resting_on(self._estimate, "These predictions rest")
        if beyond.any():
            warn(
                question.caution(
                    int(beyond.sum()), bool(subjects.given.any()), bool(self._point.law)
                ),
                ExtrapolationWarning,
            )
        if (late := self._past_follow_up(question, subjects, values) & ~beyond & ~open_rows).any():
            warn(
                f"For {late.sum()} row{'s' * int(late.sum() != 1)}, the answer lies past the "
                f"longest follow-up of {self.model.data.longest_time:.4g}. Nobody was seen there, "
                "so it rests on the time ratios alone.",
                ExtrapolationWarning,
            )
        self._caution_early(question, subjects)
        return values

    def _caution_early(self, question: Question, subjects: Subjects) -> None:
        """After late entry, warn of answers that need the hazard where few were at risk."""
        fault = "every later value shares that error. Condition on survival to"
        means = ", with given="
        if question.which == "hazard":  # a hazard does not depend on earlier ones
            assert question.times is not None
            earliest = question.times.min(initial=np.inf)
            subjects = replace(subjects, given=np.full(len(subjects.given), earliest))
            fault = "the hazard there is assumed. Ask for times of"
            means = ""
        if (early := subjects.too_early(self._curves, self._point)).any():
            first = np.array([self._curves[k].first for k in subjects.strata[early]])
            if question.which == "hazard":  # nor is it known before the first event
                least = [getattr(self._curves[k], "least", -np.inf) for k in subjects.strata[early]]
                first = np.maximum(first, least)
            linear = subjects.linear(self._point)
            latest = np.exp(first + (linear.max() if subjects.paths else linear[early])).max()
            safe = 1.006 * latest  # so that it is still late enough when shown to three digits
            warn(
                f"For {early.sum()} row{'s' * int(early.sum() != 1)}, the curve starts where too "
                f"few had entered to measure it, and {fault} about {safe:.3g} or later{means}.",
                ExtrapolationWarning,
            )

    def _past_follow_up(self, question: Question, subjects: Subjects, values: Floats) -> Bools:
        """The subjects whose answer needs their curve at a time to which nobody was followed."""
        longest = self.model.data.longest_time * (1 + _ROUNDING)
        if question.which in ("quantile", "mean"):
            return values[:, 0] > longest
        asked = question.tau if question.times is None else question.times.max(initial=0)
        assert asked is not None
        if asked <= longest or question.which in ("count", "hazard"):
            return np.full(len(values), asked > longest)
        at_end = Question("survival", times=np.array([longest]))
        return subjects.answer(at_end, self._curves, self._point)[0][:, 0] > _NEARLY_NOBODY

    def _open_rows(self, question: Question, subjects: Subjects) -> Bools:
        """The subjects whose answer moves along a direction in which the fit has no limit."""
        if (unbounded := self._estimate.unbounded) is None:
            return np.zeros(len(subjects.strata), dtype=bool)
        relative = question.which != "linear" or self._point.intercept is not None
        heights = unbounded.heights(subjects.exog, subjects.row_strata if relative else None)
        return subjects.any_row(np.count_nonzero(heights, axis=1) > 0)


def _check_answer_size(n_rows: int, n_times: int, n_resamples: int = 0) -> None:
    resampled = f", with {n_resamples:,} resamples," if n_resamples else ""
    check_size(
        f"Predictions for {n_rows:,} rows at {n_times:,} times{resampled}",
        "Ask for fewer rows or times at once",
        n_bytes=8.0 * n_rows * n_times * (_WORKING_COPIES + 2 * n_resamples),
    )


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
    subjects: Subjects,
    whole_strata: bool,
    sample: Sample,
    rng: np.random.Generator,
) -> Floats | None:
    point = refit(sample)
    if point is None:
        return None
    if question.which == "linear":
        return subjects.linear(point)[:, None]
    if whole_strata:  # a weight on the whole stratum leaves its own curve as it was
        sample = perturbed(sample, rng)
    values = subjects.answer(question, curves_of(point, sample), point)[0]
    # A quantile that is not reached lies above all those that are.
    return np.nan_to_num(values, nan=np.inf) if question.which == "quantile" else values

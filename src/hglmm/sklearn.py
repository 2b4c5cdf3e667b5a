"""Estimators for scikit-learn's pipelines, cross-validation and searches."""

import keyword
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from hglmm import model
from hglmm.base.arrays import Array
from hglmm.base.errors import InputError, choose, import_optional
from hglmm.design.formula.scanning import split
from hglmm.posterior.predictive import KINDS
from hglmm.results.fit import Fit
from hglmm.tables.table import as_frame

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data
except ImportError:
    import_optional("sklearn", "sklearn")  # Says how to install it, if it is absent.
    raise

_TARGET = "(target)"
EXPECTED_FAILURES = {
    "check_estimators_nan_inf": "Rows with a missing value are dropped with a warning, as in hglmm.fit.",
    "check_sample_weight_equivalence_on_dense_data": "Its data have more columns than rows.",
}
"""The checks of `check_estimator` that do not apply, with the reasons: its `expected_failed_checks`."""
_MEANS = ("response", "expected")


class _Estimator(BaseEstimator):
    formula: str
    link: str | None
    options: Mapping[str, Any] | None
    fit_: Fit

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.categorical = tags.input_tags.string = True
        return tags

    def _read_features(self, table: Any, *, reset: bool) -> pd.DataFrame:
        """Convert X to a frame, and with `reset` record its columns. An array's are named x0, x1 and so on."""
        if hasattr(table, "columns") or (isinstance(table, Mapping) and not sparse.issparse(table)):
            frame = as_frame(table)
            if reset:
                self.n_features_in_ = frame.shape[1]
                self.feature_names_in_ = np.array(frame.columns, object)
            return frame
        array = validate_data(self, table, reset=reset, dtype=None, ensure_all_finite=False)
        names = getattr(self, "feature_names_in_", [f"x{place}" for place in range(array.shape[1])])
        return pd.DataFrame(array, columns=names).infer_objects()

    def _fit(self, table: Any, target: Array, family: Any, weights: Any, **more: Any) -> None:
        frame = self._read_features(table, reset=True)
        *left, right = (piece for _, piece in split(self.formula, "~"))
        named = "".join(left).strip()
        is_name = named.replace(".", "_").isidentifier() or (named.startswith("`") and named.endswith("`"))
        if len(left) > 1 or (named and not is_name):
            raise InputError(
                f"The response is y itself, so the formula's left side can only be a name, not '{named}'. Transform y "
                "with TransformedTargetRegressor, and name a column of X as the trials."
            )
        if len(frame) == 1:
            raise InputError("X has 1 sample, and a model needs several.")
        if len(target) != len(frame):
            raise InputError(f"X has {len(frame):,} rows, and y has {len(target):,}.")
        # The left side only names the target, so it must not replace a column of X.
        name = named.strip("`") or _TARGET
        name = f"{name} {_TARGET}" if name in frame else name
        response = name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"
        options = {"link": self.link, **more, **(self.options or {})}
        if weights is not None:
            options["weights"] = np.asarray(weights)
        self.fit_ = model.fit(f"{response} ~ {right.strip()}", frame.assign(**{name: target}), family, **options)

    def _predict_frame(self, table: Any, kind: str) -> pd.DataFrame:
        check_is_fitted(self)
        return self.fit_.predict(self._read_features(table, reset=False), kind)


class GLMMRegressor(RegressorMixin, _Estimator):
    """A model for a numeric y. After `fit`, `fit_` is the `hglmm.Fit`. A new group is predicted at the average one.

    Args:
        formula: Over the columns of X, such as `"~ depth + (1 | site)"`. A left side only names y.
        family: As in `hglmm.fit`, and so is `link`.
        trials: The column of X with the binomial trials. y and the predictions are then counts.
        kind: "response" predicts the mean at the predicted link, and "expected" averages over that one's error.
        options: Any others of `hglmm.fit`, such as `{"method": "ml"}`.
    """

    def __init__(
        self,
        formula: str = "~ .",
        family: Any = "gaussian",
        *,
        link: str | None = None,
        trials: str | None = None,
        kind: str = "response",
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self.formula = formula
        self.family = family
        self.link = link
        self.trials = trials
        self.kind = kind
        self.options = options

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model, and keep the result as `fit_`."""
        self._check_kind()
        self._fit(X, column_or_1d(y, warn=True), self.family, sample_weight, trials=self.trials)
        return self

    def _check_kind(self) -> None:
        choose(
            "kind of prediction with trials" if self.trials else "kind of prediction",
            self.kind,
            (*_MEANS, "observation") if self.trials else KINDS,
        )

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Return the predicted means, and with `return_std` their standard errors too."""
        self._check_kind()
        found = self._predict_frame(X, self.kind)[["estimate", "se"]].to_numpy().T
        if self.trials is not None and self.kind in _MEANS:
            found = found * self.fit_.design.sizes(self._read_features(X, reset=False))[0].trials
        return (found[0], found[1]) if return_std else found[0]


class GLMMClassifier(ClassifierMixin, _Estimator):
    """A binomial model for two classes, of which the later is the success. The options are `GLMMRegressor`'s."""

    def __init__(
        self,
        formula: str = "~ .",
        *,
        link: str | None = None,
        kind: str = "response",
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self.formula = formula
        self.link = link
        self.kind = kind
        self.options = options

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model, and keep the result as `fit_`."""
        choose("kind of probability", self.kind, _MEANS)
        y = column_or_1d(y, warn=True)
        check_classification_targets(y)
        classes, codes = np.unique(y, return_inverse=True)
        weights = np.ones(len(y)) if sample_weight is None else np.asarray(sample_weight)
        if len(classes) > 1 and weights.shape == y.shape and len(set(codes[weights > 0])) == 1:
            raise InputError("Only one class has a weight above zero, and a classifier needs two.")
        if len(classes) != 2:
            raise InputError(f"Only binary classification is supported, and y has {len(classes)} classes.")
        self._fit(X, codes, "binomial", sample_weight)
        self.classes_ = classes
        return self

    def predict_proba(self, X: Any) -> Array:
        """Return the probabilities of the two classes, in the order of `classes_`."""
        success = self._predict_frame(X, choose("kind of probability", self.kind, _MEANS))["estimate"].to_numpy()
        return np.column_stack([1 - success, success])

    def predict(self, X: Any) -> Array:
        """Return the more probable class of each row."""
        success = self.predict_proba(X)[:, 1]
        if np.isnan(success).any():
            raise InputError("Some rows of X have missing values, and so no class. Impute them, or drop them.")
        return self.classes_[np.where(success > 0.5, 1, 0)]

"""Check the targets of a supervised estimator against its samples."""

from typing import Any

import numpy as np
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import assert_all_finite, check_array, column_or_1d

from .._labels.naming import Labels
from .._labels.reading import axes_of
from .._labels.weights import aligned_weights
from .._typing import Array


def in_order(y: Any, labels: Labels) -> Any:
    """Put the rows of labelled targets in the order of labelled samples."""
    axes = axes_of(y)
    if not axes or len(axes) > 2:
        return y
    targets = [str(name) for name, _ in axes if name != labels.names[0]][-1:]
    names = [labels.names[0], *targets][: len(axes)]
    return aligned_weights(y, names, [labels.coords[0], np.empty(0)], "y")[0]


def read_numbers(y: Any, counts: Array) -> Array:
    """Return one or several targets as floats. `counts` tells which samples have any weight."""
    y = _one_a_sample(
        check_array(_present(y), ensure_2d=False, dtype=float, input_name="y"), counts
    )
    if not np.ptp(y[counts], axis=0).any():
        raise ValueError(
            f"y is constant over the {counts.sum()} sample(s) that count, so no component can "
            "covary with it."
        )
    return y


def read_classes(y: Any, counts: Array) -> tuple[Array, Array]:
    """Return the classes of the samples that count, and a column of ones and zeros for each."""
    y = column_or_1d(_present(y), warn=True)
    assert_all_finite(y, input_name="y")
    check_classification_targets(_one_a_sample(y, counts))
    if len(classes := np.unique(y[counts])) < 2:
        raise ValueError(
            f"y is constant: all {counts.sum()} sample(s) that count are in one class, and it "
            "takes two classes to tell them apart."
        )
    return classes, (y[:, None] == classes).astype(float)


def _present(y: Any) -> Any:
    if y is None:
        raise ValueError("N-PLS requires y to be passed, but the target y is None.")
    values = np.asarray(y)
    has_nan = values.dtype.kind == "f" and np.isnan(values).any()
    if (
        has_nan
        or np.ma.is_masked(y)
        or (values.dtype == object and any(map(_is_absent, values.flat)))
    ):
        raise ValueError(
            "y has missing values (NaN, None or masked). Leave those samples out of X and y."
        )
    return y


def _is_absent(label: Any) -> bool:
    # NaN does not equal itself, and pandas' NA gives no truth value at all.
    equal = label == label
    return label is None or not (isinstance(equal, bool | np.bool_) and equal)


def _one_a_sample(y: Array, counts: Array) -> Array:
    if len(y) != len(counts):
        raise ValueError(
            f"X and y have inconsistent numbers of samples: {len(counts)} and {len(y)}."
        )
    return y

"""Turn a stored block into the floating-point values that a kernel works on."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from .._algebra.dense import memory_order, reconstruct
from .._kernels import compiled_rows
from .._typing import Array, Factors
from .protocol import Where


def working_dtype(dtype: np.dtype) -> np.dtype:
    """Return the dtype of the results: single precision stays single, all else is double."""
    if dtype.kind == "c":
        return np.dtype(np.complex64 if dtype.itemsize == 8 else np.complex128)
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64)


def times_power_of_two(values: Array, exponent: int) -> Array:
    """Scale without rounding, in two steps since ``2**exponent`` itself may overflow."""
    return values * 2.0 ** (exponent // 2) * 2.0 ** (exponent - exponent // 2)


def in_units_of_data(values: Array, exponent: int, dtype: np.dtype) -> Array:
    """Undo the scan's scaling by ``2**exponent``, and round to the data's precision."""
    with np.errstate(over="ignore", invalid="ignore"):
        values = (times_power_of_two(values, -exponent) if exponent else values).astype(dtype)
    if not np.isfinite(values).all():
        raise ValueError(
            f"X is so large that the result overflows {dtype}. Divide X by a constant."
        )
    return values


def without_nan(values: Array) -> Array:
    """Return a copy of `values` in the same layout, with zeros in place of NaN."""
    if values.dtype.char not in "fd" or (kernel := compiled_rows()) is None:
        return np.where(values == values, values, 0)
    result = np.empty_like(values)
    if result.strides != values.strides or not values.flags.aligned:
        result[...] = values
        values = result
    order = memory_order(result)
    kernel.without_nan(values.transpose(order).reshape(-1), result.transpose(order).reshape(-1))
    return result


def rows_of(factors: Factors, where: Where) -> Factors:
    """Return the rows of the factors that belong to a block."""
    return [factor[index] for factor, index in zip(factors, where)]


@dataclass(frozen=True)
class Decoder:
    """How to read blocks. The stored data are never written.

    Attributes
    ----------
    dtype : dtype
        The precision to compute in.
    exponent : int
        Values are multiplied by two to this power, to keep their squares in range.
    has_missing : bool
        Whether any entry is NaN or masked.
    view : {"values", "mask", "imputed", "residual"}
        What a kernel sees: the values, with 0 for missing ones; 1 where observed; the values,
        with `model` for missing ones; or the values minus `model`, with 0 for missing ones.
    model : list of ndarray or None
        The factors that the last two views use.
    may_rescale : bool
        Whether a scan may choose an `exponent`. A loss may need the values in their own unit.
    """

    dtype: np.dtype
    exponent: int = 0
    has_missing: bool = False
    view: Literal["values", "mask", "imputed", "residual"] = "values"
    model: Factors | None = None
    may_rescale: bool = True

    def numbers(self, raw: Array) -> Array:
        """Convert and scale a block, with NaN for missing entries. It may be a view of `raw`."""
        if isinstance(raw, np.ma.MaskedArray):
            hidden, raw = np.ma.getmask(raw), raw.data
            if hidden.any():
                raw = np.where(hidden, np.nan, raw.astype(working_dtype(raw.dtype), copy=False))
        if self.exponent:
            raw = times_power_of_two(raw.astype(working_dtype(raw.dtype)), self.exponent)
        if raw.dtype == self.dtype and _suits_blas(raw):
            return raw
        return raw.astype(self.dtype)

    def __call__(self, raw: Array, where: Where) -> Array:
        """Return the chosen view of a block."""
        values = self.numbers(raw)
        if self.view == "mask":
            return (values == values).astype(self.dtype)
        if self.model is None:
            return without_nan(values) if self.has_missing else values
        model = reconstruct(rows_of(self.model, where), memory_order(values))
        if not self.has_missing:
            return np.subtract(values, model, out=model) if self.view == "residual" else values
        residual = without_nan(values - model)
        return residual if self.view == "residual" else np.add(residual, model, out=residual)


def _suits_blas(block: Array) -> bool:
    if not block.flags.aligned:
        return False
    return block.flags.c_contiguous or min(block.strides) == block.itemsize

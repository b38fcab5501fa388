"""Check the parameters of a coupled model that refer to its blocks."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .. import _validation as check
from .._families import FAMILIES, Family
from .._labels.dataset import LabelledModel, is_dataset
from .._labels.naming import Labels
from .._models import Samples
from .._models.samples import in_block
from .._penalties import Fixed, Penalties
from .._penalties.naming import Wanted
from .._starts.given import Given
from .._typing import Array
from .block_inputs import dict_by_block, distinct_names, flat, require_names
from .parameters import LOSSES, priors_of, read_family, read_init, wanted_penalties

# The shared scores have signs, so counts get log rates.
_LOSSES = LOSSES | {"bernoulli": FAMILIES["bernoulli"], "poisson": FAMILIES["log_poisson"]}


def block_families(loss: Any, names: Sequence[str]) -> list[Family]:
    """Return each block's family, given one loss for all or a dict of some."""
    if not isinstance(loss, Mapping):
        return [read_family(loss, "loss", _LOSSES)] * len(names)
    given = dict_by_block(loss, names, "loss")
    return [read_family(given.get(n, "squared"), f"loss[{n!r}]", _LOSSES) for n in names]


def given_scales(block_weights: Any, names: Sequence[str]) -> list[float] | str:
    """Return the square root of each block's weight, or the name of the rule that gives it."""
    if block_weights is None:
        return [1.0] * len(names)
    if isinstance(block_weights, str) and block_weights in ("equal", "noise"):
        return block_weights
    if not isinstance(block_weights, Mapping):
        raise check.WrongType(
            'block_weights must be "equal", "noise", None or a dict of numbers, got '
            f"{block_weights!r}."
        )
    require_names(block_weights, names, "block_weights")
    weights = [check.number(block_weights[name], f"block_weights[{name!r}]") for name in names]
    if not all(weights):
        raise ValueError(
            f"block_weights[{names[weights.index(0)]!r}] is 0. Leave that block out of X instead."
        )
    return [weight**0.5 for weight in weights]


def block_priors(estimator: Any, samples: Samples, rank: int) -> tuple[Given | None, Penalties]:
    """Return the known factors, or None if none is, and the penalties.

    Both go by factor: the scores come first, and then each block's own modes.
    """
    mode_names = {name: about["mode_names_"] for name, about in samples.described.items()}
    signs = _nonnegative_by_block(estimator.nonnegative, mode_names)
    constraints = dict_by_block(estimator.constraints, mode_names, "constraints")
    wanted: Wanted = {}
    own_factors, last = [], 0
    for name, own in mode_names.items():
        with in_block(name):
            asked = wanted_penalties(signs.get(name, False), constraints.get(name), own)
        for mode, kinds in asked.items():
            wanted.setdefault(last + mode if mode else 0, set()).update(kinds)
        own_factors.append(range(last + 1, last + len(own)))
        last += len(own) - 1
    shape = (samples.count, *(n for block in samples.blocks for n in block.tensor.shape[1:]))
    coords = flat({name: about["mode_coords_"] for name, about in samples.described.items()})
    labels = Labels(flat(distinct_names(mode_names)), coords)
    given = _joined_init(estimator.init, samples, rank, "fixed" in wanted.get(0, ()))
    known, penalties = priors_of(wanted, given, shape, rank, labels)
    for factors in own_factors:  # Shared scores cannot give a component its size in each block.
        held = [kind for at in factors if isinstance(kind := penalties.get(at), Fixed)]
        if len(held) == len(factors):
            penalties = {**penalties, factors[0]: held[0].finding_weights()}
    return known, penalties


def _joined_init(init: Any, samples: Samples, rank: int, samples_fixed: bool) -> Given:
    """Read each block's model. The first that has scores gives those of all."""
    by_block = dict_by_block(_models_by_block(init), samples.described, "init")
    factors: list[Array | None] = [None]
    partial: dict[int, Array] = {}
    for block in samples.blocks:
        shape, about = (samples.count, *block.tensor.shape[1:]), samples.described[block.name]
        own = Given(np.ones(rank), [None] * len(shape))
        if (model := by_block.get(block.name)) is not None:
            with in_block(block.name):
                own = read_init(model, shape, samples.dtype, rank, about, samples_fixed)
        if factors[0] is None and own.factors[0] is not None:
            factors[0] = own.factors[0]
            partial |= {0: own.partial[0]} if 0 in own.partial else {}
        partial |= {len(factors) + mode - 1: each for mode, each in own.partial.items() if mode}
        first, *others = own.factors[1:]
        # A component that a block lacks keeps its loadings there, in case they are fixed.
        weights = np.where(np.abs(own.weights) > 1e-9, own.weights, 1e-9)
        factors += [first if first is None else first * weights, *others]
    return Given(np.ones(rank), factors, partial)


def _models_by_block(init: Any) -> Any:
    """Split a fitted coupled model into a CP model for each block."""
    if is_dataset(init):
        raise check.WrongType("init must be a fitted CoupledCPD or a dict by block, got a Dataset.")
    if not hasattr(init, "fit"):
        return init
    if not isinstance(getattr(init, "factors_", None), Mapping):
        raise ValueError(
            f"init is a {type(init).__name__} with no fitted blocks. Give a fitted CoupledCPD, or "
            "a dict with a model for some of the blocks."
        )
    return {
        name: LabelledModel(
            init.weights_[name], own, init.mode_names_[name], init.mode_coords_[name]
        )
        for name, own in init.factors_.items()
    }


def _nonnegative_by_block(nonnegative: Any, mode_names: dict[str, list[str]]) -> dict[str, Any]:
    if isinstance(nonnegative, Mapping):
        require_names({**mode_names, **nonnegative}, mode_names, "nonnegative")
        wanted = dict(nonnegative)
    elif isinstance(nonnegative, list | tuple | set | range | np.ndarray):
        wanted = {
            name: [mode for mode in nonnegative if _has_mode(own, mode)]
            for name, own in mode_names.items()
        }
        for mode in nonnegative:
            if not any(_has_mode(own, mode) for own in mode_names.values()):
                raise ValueError(f"nonnegative: no block has a mode {mode!r}, of {mode_names}.")
    else:
        wanted = dict.fromkeys(mode_names, nonnegative)
    return wanted


def _has_mode(names: list[str], mode: Any) -> bool:
    return mode in names if isinstance(mode, str) else mode in range(-len(names), len(names))

"""How an estimator's state is replaced, cloned and pickled, whatever kind of model it holds."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from inspect import signature
from pathlib import Path
from typing import Any, Self, cast

from sklearn.base import BaseEstimator

from ._callbacks import CallbackSupportMixin

FORMAT_VERSION = 4  # raise it, and migrate in _upgraded, when the stored attributes change


class Versioned(CallbackSupportMixin, BaseEstimator):
    """The base of every estimator and of the scaler.

    A subclass sets its fitted attributes on a `_draft`, so that no failure leaves half a model.
    Pickles of earlier releases open whole, and those of later ones are refused.
    """

    _doc_link_module = "sk_corap"

    @property
    def _doc_link_template(self) -> str:
        """Where scikit-learn's HTML view links to, if there is a built manual."""
        built = Path(__file__).parents[1] / "docs" / "_build"
        own = built.as_uri() if (built / "api.html").exists() else ""
        manual = os.environ.get("SK_CORAP_MANUAL", own).rstrip("/")
        return manual and manual + "/api.html#{estimator_module}.{estimator_name}"

    @contextmanager
    def _draft(self) -> Iterator[Self]:
        """Yield a shallow copy to fit, whose attributes replace ours if the block ends well.

        Assign to the copy's attributes, and never write into their arrays, which are shared.
        """
        draft = self._shallow_copy()
        draft.__dict__.pop("feature_names_in_", None)  # only some inputs give it
        yield draft
        draft.format_version_ = FORMAT_VERSION
        self.__dict__ = draft.__dict__  # one step, which no interrupt can divide

    def _shallow_copy(self) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__.update(vars(self))
        return twin

    def _keep(self, parameters: dict[str, Any]) -> None:
        """Store a constructor's arguments untouched, as scikit-learn asks."""
        for name, value in parameters.items():
            if name not in ("self", "__class__"):
                setattr(self, name, value)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the parameters. An estimator given as `init` is a value, with none of its own.

        Parameters
        ----------
        deep : bool, default=True
            Include the parameters of any other estimator that is a parameter.

        Returns
        -------
        params : dict
            Each parameter's value by its name.
        """
        params = super().get_params(deep)
        return {name: value for name, value in params.items() if not name.startswith("init__")}

    def __sklearn_clone__(self) -> Self:
        # scikit-learn would unfit an estimator given as `init`, and only its fit matters here.
        init = getattr(self, "init", None)
        if not hasattr(init, "fit"):
            return cast(Self, super().__sklearn_clone__())
        bare = self._shallow_copy()
        bare.__dict__["init"] = None
        twin = bare.__sklearn_clone__()
        twin.__dict__["init"] = deepcopy(init)
        return twin

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state.get("format_version_", FORMAT_VERSION) > FORMAT_VERSION:
            raise ValueError(
                f"This model was stored in format {state['format_version_']}, and this release of "
                f"sk_corap reads formats up to {FORMAT_VERSION}. Upgrade sk_corap."
            )
        super().__setstate__(self._upgraded(state))
        if "format_version_" in state:
            self.format_version_ = FORMAT_VERSION

    def _upgraded(self, state: dict[str, Any]) -> dict[str, Any]:
        """Bring a stored state to the current format. Newer parameters take their defaults."""
        # Read from the signatures, since a user's subclass may need arguments or hide ours.
        ours = (kind for kind in type(self).__mro__ if kind.__module__.startswith("sk_corap"))
        parameters = signature(next(ours).__init__).parameters.values()  # type: ignore[misc]
        return {p.name: p.default for p in parameters if p.default is not p.empty} | state

"""scikit-learn's parameter protocol, without importing scikit-learn."""

from __future__ import annotations

import inspect
from typing import Any, Final, Literal, TypeVar

S = TypeVar("S", bound="HasParams")

Auto = Literal["auto"]
AUTO: Final = "auto"


class HasParams:
    """For classes that keep each constructor argument as an attribute of the same name."""

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments; if `deep`, also a solver's, as "solver__name"."""
        params = {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}
        for name, value in list(params.items()):
            if deep and isinstance(value, HasParams):
                params |= {f"{name}__{key}": item for key, item in value.get_params().items()}
        return params

    def set_params(self: S, **params: Any) -> S:
        """Changes arguments, by the names that `get_params` gives, and returns the object."""
        known = self.get_params(deep=False)
        for name, value in params.items():
            if name not in known:
                raise ValueError(
                    f"{type(self).__name__} has no setting {name!r}; it has {', '.join(known)}"
                )
            setattr(self, name, value)
        return self


def is_auto(value: object) -> bool:
    """Whether a setting is left to adapt. It may be anything, even an array."""
    return isinstance(value, str) and value == AUTO

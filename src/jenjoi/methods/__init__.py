"""The filters. Each is a frozen dataclass of settings with two pure functions:

state = method.init(model, initial, members, key)
state, frames, info = method.step(model, state, window_of_observations)
"""

from jenjoi.methods.enjoi import EnJoi
from jenjoi.methods.kernel import Info, Method, State
from jenjoi.methods.transform import Transform

__all__ = ["NAMES", "EnJoi", "Info", "Method", "State", "Transform", "resolve"]

_BY_NAME: dict[str, type[Method]] = {"transform": Transform, "enjoi": EnJoi}
NAMES = tuple(_BY_NAME)


def resolve(method: str | Method) -> Method:
    """The method of that name at its default settings; an instance is returned as it is."""
    if isinstance(method, Method):
        return method
    if not isinstance(method, str) or method not in _BY_NAME:
        raise ValueError(
            f"unknown method {method!r}; expected one of {list(NAMES)}, or an instance from jenjoi.methods"
        )
    return _BY_NAME[method]()

"""Reads the JSON in a verification's folder, which may have been damaged or edited."""

import json
from typing import Any

import pydantic

_DEEPEST = 100
_TOO_DEEP = f"it nests deeper than {_DEEPEST} levels"


class Shape(pydantic.BaseModel):
    """The keys that a stored object must have. Others are allowed, for later releases."""

    model_config = pydantic.ConfigDict(strict=True, allow_inf_nan=False)


def parse(text: str | bytes) -> dict[str, Any]:
    """A JSON object, or a ValueError that says what is wrong with the text."""
    try:
        document = json.loads(text)
    except RecursionError:
        raise ValueError(_TOO_DEEP) from None
    except ValueError:
        raise ValueError("it is not JSON") from None
    if not isinstance(document, dict):
        raise ValueError("it is not a JSON object")
    level: list[Any] = [document]
    for _ in range(_DEEPEST):
        inner = (each.values() if isinstance(each, dict) else each for each in level)
        level = [item for items in inner for item in items if isinstance(item, dict | list)]
        if not level:
            return document
    raise ValueError(_TOO_DEEP)


def require(shape: type[Shape], document: dict[str, Any]) -> None:
    """Raise a ValueError that names the first key which does not fit `shape`."""
    try:
        shape.model_validate(document)
    except pydantic.ValidationError as error:
        problem = error.errors()[0]
        state = "missing" if problem["type"] == "missing" else "not valid"
        raise ValueError(f"its {problem['loc'][0]} is {state}") from None

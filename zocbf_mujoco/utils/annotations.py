"""Types for the arguments of built-ins, by which a scenario's values are checked."""

from typing import Annotated

from pydantic import Field

Real = Annotated[float, Field(allow_inf_nan=False)]
Positive = Annotated[Real, Field(gt=0)]
NonNegative = Annotated[Real, Field(ge=0)]
Numbers = float | list[float]
Vector2 = Annotated[list[Real], Field(min_length=2, max_length=2)]
Vector3 = Annotated[list[Real], Field(min_length=3, max_length=3)]

"""What the sections of a site file are made of."""

from __future__ import annotations

from functools import cache
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import BaseModel, ConfigDict, Field, model_validator

Positive = Annotated[float, Field(gt=0, le=1e9)]
NonNegative = Annotated[float, Field(ge=0, le=1e9)]
Share = Annotated[float, Field(ge=0, le=1)]
Name = Annotated[str, Field(min_length=1, max_length=200)]
Port = Annotated[int, Field(ge=0, le=65_535)]


class Keys(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True
    )

    @model_validator(mode="before")
    @classmethod
    def _choices_in_any_case(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        choices = _choices_by_key(cls)
        return given | {key: _chosen(given[key], choices[key]) for key in choices if key in given}


@cache
def _choices_by_key(model: type[BaseModel]) -> dict[str, dict[str, str]]:
    found = {key: _choices(field.annotation) for key, field in model.model_fields.items()}
    return {key: {c.lower(): c for c in choices} for key, choices in found.items() if choices}


def _choices(annotation: object) -> list[str]:
    if get_origin(annotation) is Literal:
        return [each for each in get_args(annotation) if isinstance(each, str)]
    return [each for inner in get_args(annotation) for each in _choices(inner)]


def _chosen(value: object, choices: dict[str, str]) -> object:
    if isinstance(value, list):
        return [_chosen(each, choices) for each in value]
    return choices.get(value.strip().lower(), value) if isinstance(value, str) else value


def rising(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] > pair[1]:
        raise ValueError("give the lower value first")
    return pair

"""The base of everything that is stored or served."""

from pydantic import BaseModel, ConfigDict


class Value(BaseModel):
    model_config = ConfigDict(frozen=True, use_attribute_docstrings=True)

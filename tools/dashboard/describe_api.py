"""Prints the OpenAPI description that the control room's types are generated from."""

import json
from typing import Any

from ops_service.api.app import _description_json, _with_routes
from ops_service.api.routes.stream import Readings
from ops_service.rehearsal.demo_routes import demo_routes


def describe() -> dict[str, Any]:
    # The demo's routes use their plant only when they are called.
    no_plant: Any = None
    document = json.loads(_description_json(_with_routes(demo_routes(no_plant, no_plant))))
    schemas = document["components"]["schemas"]
    # The event stream is described as text, so this event is not among the schemas.
    schemas["Readings"] = Readings.model_json_schema(mode="serialization")
    for operations in document["paths"].values():
        for operation in operations.values():
            require_every_field(operation["responses"], schemas)
    return document


def require_every_field(part: object, schemas: dict[str, Any]) -> None:
    """A field with a default is described as optional, but an answer always has it."""
    if isinstance(part, dict):
        if "$ref" in part:
            schema = schemas[part["$ref"].rpartition("/")[2]]
            schema["required"] = list(schema.get("properties", {}))
            part = schema
        part = list(part.values())
    if isinstance(part, list):
        for each in part:
            require_every_field(each, schemas)


if __name__ == "__main__":
    print(json.dumps(describe()))

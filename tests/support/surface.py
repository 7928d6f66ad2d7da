"""Describes what programs may rely on, and finds what a later version has broken of it.

For a new release, add its description beside the others, and never rewrite an earlier one. In a
checkout of the release, with HERE for this folder:

    PYTHONPATH=. python HERE/surface.py > HERE/data/surface-RELEASE.json

A description has three parts. `takes` is what programs send, `gives` is what they read, and `types`
holds the objects that those name. Each entry maps its fields to their shapes, and a field that may be
left out ends in `?`. A shape is a type such as "number|null", or that with JSON Schema's limits.
The names of types are internal, so only their fields are compared.
"""

import asyncio
import inspect
import json
import math
import re
import socket
import tempfile
import types
import typing
from pathlib import Path

import httpx
import typer

import ops_service
from ops_service.api.app import make_app
from ops_service.cli.app import app as commands
from ops_service.planning.devices import DeviceKind
from ops_service.planning.plan import SERIES
from ops_service.rehearsal import demo_routes
from ops_service.rehearsal.demo_networks import DemoNetwork
from ops_service.site.schema.site_file import SiteKeys
from ops_service.store.records import Command
from tests.support.basics import HILL, MONDAY
from tests.support.rig import OPERATOR, minutes, rig

LOWER = ("minimum", "exclusiveMinimum", "minLength", "minItems", "minProperties")
UPPER = ("maximum", "exclusiveMaximum", "maxLength", "maxItems", "maxProperties")
RULES = ("format", "pattern", "multipleOf", "uniqueItems", "passed")
INNER = {"items": "items", "additionalProperties": "values", "propertyNames": "keys"}
JSON_TYPES = {
    bool: "boolean", int: "integer", float: "number", str: "string", list: "array",
    dict: "object", type(None): "null", object: "any", typing.Any: "any", inspect.Parameter.empty: "any",
}  # fmt: skip
CLOSED = "no other fields"


def field(name, is_required):
    return name if is_required else f"{name}?"


def short(shape):
    shape = {key: value for key, value in shape.items() if value is not None}
    return shape["type"] if list(shape) == ["type"] else shape


def full(shape):
    return {"type": shape} if isinstance(shape, str) else shape


def either(shapes):
    shapes = [full(shape) for shape in shapes]
    merged = {key: value for shape in shapes for key, value in shape.items()}
    if "enum" in merged:
        merged["enum"] = [value for shape in shapes for value in shape.get("enum", ())]
    return merged | {"type": "|".join(dict.fromkeys(shape["type"] for shape in shapes))}


def of_annotation(annotation):
    origin, inner = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is typing.Annotated:
        return of_annotation(inner[0])
    if origin in (typing.Union, types.UnionType):
        return either(map(of_annotation, inner))
    if origin is typing.Literal:
        return {"type": JSON_TYPES[type(inner[0])], "enum": list(inner)}
    if origin is list:
        return {"type": "array", "items": short(of_annotation(inner[0]))}
    kind = origin or annotation
    return {"type": JSON_TYPES.get(kind) or kind.__name__.lower()}


def plain(value):
    return json.loads(json.dumps(value, default=str))


class Surface:
    def __init__(self):
        self.takes, self.gives, self.types = {}, {}, {}

    def as_text(self):
        """JSON with one field to a line."""

        def block(entries, depth):
            lines = (
                f"{json.dumps(name)}: {block(each, depth + 1) if depth < 3 else json.dumps(each)}"
                for name, each in entries.items()
            )
            start = "\n" + " " * depth
            return "{" + start + f",{start}".join(lines) + "}" if entries else "{}"

        return block(vars(self), 1)

    def shape(self, schema, known, within=()):
        """Of a JSON Schema whose references are to `known`."""
        if "$ref" in schema:
            name = schema["$ref"].rpartition("/")[2]
            target, default = known[name], schema.get("default")
            if "properties" not in target:
                rest = {key: value for key, value in schema.items() if key != "$ref"}
                return self.shape(target | rest, known, within)
            if name not in within:
                fields = self.fields(target, known, (*within, name))
                while self.types.setdefault(name, fields) != fields:
                    name += "'"
            # A section's default repeats those of its keys. Only a departure from them is kept.
            usual = {key: each.get("default") for key, each in target["properties"].items()}
            own = {key: value for key, value in (default or {}).items() if value != usual[key]}
            return short({"type": name, "default": own or None})
        if choices := schema.get("anyOf") or schema.get("oneOf"):
            shape = either(self.shape(each, known, within) for each in choices)
        else:
            shape = {"type": schema.get("type", "any")}
        shape |= {key: schema[key] for key in ("enum", *LOWER, *UPPER, *RULES) if key in schema}
        if "const" in schema:
            shape["enum"] = [schema["const"]]
        for key, word in INNER.items():
            if isinstance(schema.get(key), dict):
                shape[word] = self.shape(schema[key], known, within)
        if "prefixItems" in schema:
            shape["tuple"] = [self.shape(each, known, within) for each in schema["prefixItems"]]
        return short(shape | {"default": schema.get("default")})

    def fields(self, schema, known, within=()):
        found = {
            field(name, name in schema.get("required", ())): self.shape(each, known, within)
            for name, each in schema["properties"].items()
        }
        return found | ({CLOSED: "any"} if schema.get("additionalProperties") is False else {})

    def model(self, model, mode="validation"):
        schema = model.model_json_schema(mode=mode)
        return self.fields(schema, schema.get("$defs", {}))

    def add_routes(self, openapi):
        known = openapi.get("components", {}).get("schemas", {})

        def contents(part):
            found = part.get("content", {"empty": {}})
            return {kind: self.shape(each.get("schema", {}), known) for kind, each in found.items()}

        for path, methods in openapi["paths"].items():
            for method, route in methods.items():
                name = f"{method.upper()} {path}"
                takes = self.takes[name] = {
                    field(f"{p['in']} {p['name']}", p["required"]): self.shape(p["schema"], known)
                    for p in route.get("parameters", ())
                }
                if body := route.get("requestBody"):
                    for kind, shape in contents(body).items():
                        takes[field(kind, body.get("required"))] = shape
                if route.get("security"):
                    takes["credentials"] = "any"
                for status, answer in route["responses"].items():
                    for kind, shape in contents(answer).items():
                        is_usual = shape in ("Problem", "HTTPValidationError")
                        entry = self.gives.setdefault("any refusal" if is_usual else name, {})
                        entry[f"{status} {kind}"] = shape

    def add_command(self, name, command):
        callback = command.callback and inspect.unwrap(command.callback)
        hints = typing.get_type_hints(callback, include_extras=True) if callback else {}
        takes, position = self.takes.setdefault(name, {}), 0
        for p in command.params:
            info = getattr(hints[p.name], "__metadata__", [None])[-1]
            shape = of_annotation(hints[p.name]) | {
                "minimum": getattr(info, "min", None),
                "maximum": getattr(info, "max", None),
                "formats": getattr(info, "formats", None),
                "default": plain(p.default),
            }
            shape["type"] = shape["type"].removesuffix("|null")
            names = [*p.opts, *p.secondary_opts]
            if p.param_type_name == "argument":
                position += 1
                names, shape["position"] = [p.metavar or p.name.upper()], position
            takes |= {field(each, p.required and each == names[0]): short(shape) for each in names}
        for word, inner in getattr(command, "commands", {}).items():
            self.add_command(f"{name} {word}", inner)

    def add_function(self, name, function):
        hints, takes = typing.get_type_hints(function), self.takes.setdefault(name, {})
        for position, p in enumerate(inspect.signature(function).parameters.values(), 1):
            stars = {p.VAR_POSITIONAL: "*", p.VAR_KEYWORD: "**"}.get(p.kind)
            shape = of_annotation(hints.get(p.name, object)) | {
                "position": position if p.kind <= p.POSITIONAL_OR_KEYWORD else None,
                "passed": "only by position" if p.kind == p.POSITIONAL_ONLY else None,
                "default": None if p.default is p.empty else plain(p.default),
            }
            takes[field(stars or p.name, not stars and p.default is p.empty)] = short(shape)
        self.gives[name] = {"result": short(of_annotation(hints.get("return", object)))}

    def add_points(self, lines):
        """From InfluxDB's line protocol. The ids in a series' name become `*`."""
        for line in lines:
            key, values = re.split(r"(?<!\\) ", line, maxsplit=1)
            measurement, *tags = key.split(",")
            tags = dict(tag.split("=") for tag in tags)
            values, time = values.rsplit(" ", 1)
            found = {f"tag {tag}": "string" for tag in tags} | {
                f"time of {len(time)} digits": "integer"
            }
            is_named_by_the_site = measurement in ("reading", "residual")
            if "name" in tags and not is_named_by_the_site:
                found["name " + re.sub("/.*/", "/*/", tags["name"])] = "string"
            for name, value in re.findall(r'(\w+)=("(?:\\.|[^"\\])*"|[^,]+)', values):
                kinds = {'"': "string", "i": "integer", "u": "integer", "e": "boolean"}
                found[f"field {name}"] = kinds.get(value[-1], "number")
            entry = f"InfluxDB {measurement}"
            self.gives[entry] = dict(sorted((self.gives.get(entry, {}) | found).items()))

    def add_sample(self, name, sample):
        self.gives[name] = {key: JSON_TYPES[type(value)] for key, value in sample.items()}


async def _run_the_service(surface, folder):
    """InfluxDB is a port that refuses, so every point of an hour's work stays in the outbox."""
    with socket.socket() as away:
        away.bind(("127.0.0.1", 0))
        more = f'[influxdb]\nurl = "http://127.0.0.1:{away.getsockname()[1]}"'
        async with rig(folder, more=more, step_s=900) as (loop, api):
            service = loop.service
            await loop.run_for(minutes(60))
            await loop.react()
            # No schema shows the short form of an order.
            answer = await api.post("/commands", json={"pump": "lift", "speed": 0, **OPERATOR})
            assert answer.json()["target"] == "lift", answer.text
            for kind in typing.get_args(DeviceKind):
                done = {"at": MONDAY, "outcome": "confirmed", **OPERATOR}
                service.journal.command(Command(kind=kind, target="any", value=1, **done))
            service.journal.flush()
            surface.add_points(sorted(service.store.outbox.oldest(100_000)[1]))
            demo = httpx.ASGITransport(
                make_app(service, demo_routes.demo_routes(loop, DemoNetwork(HILL)))
            )
            async with httpx.AsyncClient(transport=demo, base_url=api.base_url) as client:
                surface.add_routes((await client.get("/openapi.json")).json())
    surface.gives["InfluxDB planned"] |= {
        f"name {s.format('*')}": "string" for s in SERIES.values()
    }


def describe(folder):
    """The surface of the `ops_service` that is imported."""
    surface = Surface()
    surface.add_command("waterops", typer.main.get_command(commands))
    surface.takes["the site file"] = surface.model(SiteKeys)
    asyncio.run(_run_the_service(surface, folder))
    # Programs read plans, and load those that they have kept.
    for part, mode in ((surface.takes, "validation"), (surface.gives, "serialization")):
        schema = ops_service.Plan.model_json_schema(mode=mode)
        part["the plan"] = {
            "JSON": surface.shape({"$ref": "Plan"}, schema["$defs"] | {"Plan": schema})
        }

    public = {name: getattr(ops_service, name) for name in ops_service.__all__}
    surface.gives["ops_service"] = {
        name: "class" if inspect.isclass(each) else "function" for name, each in public.items()
    }
    for name, each in public.items():
        if inspect.isfunction(each):
            surface.add_function(f"ops_service.{name}", each)
    surface.gives["ops_service.Plan"] = dict.fromkeys(ops_service.Plan.model_fields, "attribute")
    results = ops_service.simulate(ops_service.site_from_network(HILL), hours=1)
    surface.add_sample("a simulation", results)
    surface.add_sample("a simulation's node", results["nodes"]["farm"])
    surface.add_sample("a simulation's link", results["links"]["lift"])
    return surface


def breaks(old, new):
    """Each way in which a program written for one description could fail with the other."""

    def of_fields(where, was, now, is_taken, seen):
        before, after = (
            {
                name.removesuffix("?"): (not name.endswith("?"), shape)
                for name, shape in each.items()
            }
            for each in (was, now)
        )
        for name, (is_required, _) in after.items():
            if is_taken and is_required and not before.get(name, [False])[0]:
                yield f"{where}: {name} is newly required"
        for name, (was_required, shape) in before.items():
            if name in after:
                yield from of_shape(f"{where}: {name}", shape, after[name][1], is_taken, seen)
                defaults = full(shape).get("default"), full(after[name][1]).get("default")
                if is_taken and not was_required and defaults[0] != defaults[1]:
                    yield f"{where}: {name}: the default was {defaults[0]}, and is {defaults[1]}"
            elif name not in (CLOSED, "credentials"):
                yield f"{where}: {name} is gone"

    def of_shape(where, was, now, is_taken, seen):
        was, now = full(was), full(now)
        before, after = was["type"].split("|"), now["type"].split("|")
        objects = [name for name in before if name in old["types"]]
        successors = [name for name in after if name in new["types"]]
        for name in objects:
            tries = [
                list(
                    of_fields(
                        where,
                        old["types"][name],
                        new["types"][other],
                        is_taken,
                        {*seen, (name, other)},
                    )
                )
                if (name, other) not in seen
                else []
                for other in successors
            ]
            yield from min(tries, key=len, default=[])
        before = {"fields" if name in objects else name for name in before}
        after = {"fields" if name in successors else name for name in after}
        if is_taken:
            fits = "any" in after or before <= after | ({"integer"} if "number" in after else set())
        else:
            fits = "any" in before or before == after
        if not fits:
            yield f"{where}: the type was {was['type']}, and is {now['type']}"
            return
        for key in ("enum", "formats"):
            if key in now and (key not in was or any(each not in now[key] for each in was[key])):
                yield f"{where}: the choices were {was.get(key, 'free')}, and are {now[key]}"
        changed = [key for key in LOWER if key in now and _least(now, key, 1) > _least(was, key, 1)]
        changed += [
            key for key in UPPER if key in now and _least(now, key, -1) > _least(was, key, -1)
        ]
        changed += [
            key
            for key in RULES
            if now.get(key) != was.get(key) and key in (now if is_taken else was)
        ]
        changed += [key for key in was if key == "position" and now.get(key) != was[key]]
        for key in changed:
            yield f"{where}: {key} was {was.get(key)}, and is {now.get(key)}"
        for key in INNER.values():
            if key in was or key in now:
                inner = was.get(key, "any"), now.get(key, "any")
                yield from of_shape(f"{where}: {key}", *inner, is_taken, seen)
        for k, shape in enumerate(was.get("tuple", ())):
            successor = dict(enumerate(now.get("tuple", ()))).get(k, now.get("items", "nothing"))
            yield from of_shape(f"{where}: item {k}", shape, successor, is_taken, seen)

    found = []
    for part in ("takes", "gives"):
        for name, fields in old[part].items():
            if name in new[part]:
                found += of_fields(name, fields, new[part][name], part == "takes", set())
            else:
                found.append(f"{name} is gone")
    return list(dict.fromkeys(found))


def _least(shape, key, sign):
    """A bound as a pair that is greater the tighter it is, whether it is exclusive or not."""
    pair = next((p for p in (LOWER[:2], UPPER[:2]) if key in p), (key,))
    bounds = [(sign * shape[each], k) for k, each in enumerate(pair) if each in shape]
    return max(bounds, default=(-math.inf, 0))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print(describe(Path(scratch)).as_text())

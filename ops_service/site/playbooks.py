"""Playbooks: files of triggers and steps. A site's own replace the shipped ones of their name."""

from __future__ import annotations

from functools import lru_cache
from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, ValidationError, model_validator

from ops_service.planning.devices import Device, DeviceKind
from ops_service.planning.incident_terms import Stage, StepKind, Trigger
from ops_service.site.errors import Problem, SiteError, schema_problems, site_error, suggest
from ops_service.site.load import read_toml
from ops_service.site.schema.keys import Keys, NonNegative
from ops_service.site.site import Site, beside

SHIPPED = Path(__file__).with_name("shipped_playbooks")
Text = Annotated[str, Field(min_length=1, max_length=1000)]
Minutes = Annotated[float, Field(gt=0, le=10_080)]


class PlaybookAction(Keys):
    kind: DeviceKind
    target: str
    value: NonNegative
    minutes: Minutes = 60


class PlaybookStep(Keys):
    do: StepKind
    text: Text
    stage: Stage = "possible"
    wait: bool = True
    unless_cleared: bool = False
    minutes: Minutes | None = None
    webhook: str | None = None
    actions: Annotated[list[PlaybookAction], Field(max_length=100)] = []

    @model_validator(mode="after")
    def _keys_fit(self) -> Self:
        for key, owner in (("minutes", "wait"), ("webhook", "notify"), ("actions", "dispatch")):
            if getattr(self, key) and self.do != owner:
                raise ValueError(f"only a {owner} step takes {key}")
        if self.stage == "closed":
            raise ValueError("a closed incident runs no step; use an earlier stage")
        if self.do == "approve" and not self.wait:
            raise ValueError("an approval is always waited for; leave out wait")
        return self


class Playbook(Keys):
    title: Text
    triggers: Annotated[list[Trigger], Field(min_length=1)]
    subjects: list[str] = []
    steps: Annotated[list[PlaybookStep], Field(max_length=100)]


@lru_cache(maxsize=4)
def playbooks(site: Site) -> dict[str, Playbook]:
    """By name, the most specific first. Raises SiteError."""
    keys = site.keys.playbooks
    paths = {path.stem: path for path in sorted(SHIPPED.glob("*.toml"))}
    if keys.folder is not None:
        if not (folder := beside(site.path, keys.folder)).is_dir():
            raise SiteError(
                f"{site.path}: playbooks.folder: there is no folder {folder}; "
                f"`waterops playbooks {folder}` makes one"
            )
        paths |= {p.stem: p for p in sorted(folder.iterdir()) if p.suffix.lower() == ".toml"}
    for name in keys.off:
        if name not in paths:
            raise SiteError(
                f"{site.path}: playbooks.off: there is no playbook {name!r}{suggest(name, paths)}"
            )
    found = {name: _read(site, path) for name, path in paths.items() if name not in keys.off}
    order = sorted(
        found, key=lambda name: (not found[name].subjects, paths[name].parent == SHIPPED)
    )
    return {name: found[name] for name in order}


def _read(site: Site, path: Path) -> Playbook:
    document, text = read_toml(path)
    try:
        playbook = Playbook.model_validate(document)
    except ValidationError as error:
        raise site_error(path, text, schema_problems(error, Playbook)) from None
    problems: list[Problem] = []
    for k, step in enumerate(playbook.steps):
        if step.webhook and step.webhook not in site.keys.webhooks:
            problems.append((("steps", k, "webhook"), f"the site has no [webhooks.{step.webhook}]"))
        for action in step.actions:
            device = Device("valve" if action.kind == "isolation" else action.kind, action.target)
            if device not in site.wiring.devices:
                problems.append((("steps", k, "actions"), f"the site does not operate {device}"))
    if problems:
        raise site_error(path, text, problems)
    return playbook

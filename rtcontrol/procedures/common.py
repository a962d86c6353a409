"""What the public functions share: their options for reaching a rig, and the shape of their results."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypedDict

from rtcontrol.rig.loading import access_overrides, load_rig
from rtcontrol.rig.rig import Rig
from rtcontrol.runtime.launch import Setup

AnyRig = Rig | str | Path
AnyPath = str | Path


class Connection(TypedDict, total=False):
    """The keywords of `connect`."""

    port: str | None
    log: AnyPath | None
    lockstep: bool
    seed: int
    key: AnyPath | None
    server_key: AnyPath | None
    allow: Sequence[AnyPath] | None
    insecure: bool
    say: Callable[[str], None] | None


def as_rig(rig: AnyRig, changes: dict[str, Any] | None = None) -> Rig:
    """Changes that are None were not asked for."""
    given = {key: value for key, value in (changes or {}).items() if value is not None}
    return rig if isinstance(rig, Rig) and not given else load_rig(rig, given)


def connect(
    rig: AnyRig,
    *,
    port: str | None = None,
    log: AnyPath | None = None,
    lockstep: bool = False,
    seed: int = 0,
    key: AnyPath | None = None,
    server_key: AnyPath | None = None,
    allow: Sequence[AnyPath] | None = None,
    insecure: bool = False,
    say: Callable[[str], None] | None = None,
) -> tuple[Rig, Setup]:
    """The rig with these keys, and how to reach it. Nothing is opened yet."""
    changes = access_overrides(key=key, server_key=server_key, allow=allow, insecure=insecure)
    return as_rig(rig, changes), Setup(port=port, log=log, lockstep=lockstep, seed=seed, say=say)


@dataclass(frozen=True, eq=False, repr=False)
class Answer:
    """A result. Its fields are its command's JSON keys, apart from those with `repr=False`."""

    def summary(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        return {item.name: getattr(self, item.name) for item in dataclasses.fields(self) if item.repr}

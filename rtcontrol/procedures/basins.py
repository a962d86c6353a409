"""`basins`: which starts lead to which of a model's attractors. `orbits/basins.py` maps them."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from rtcontrol.answer import Answer
from rtcontrol.figures import Figure, check_picture
from rtcontrol.files import AnyPath, atomic_write, check_output
from rtcontrol.models.jit import Array
from rtcontrol.orbits.attractors import SEARCHING, find_attractors
from rtcontrol.orbits.basins import UNBOUNDED, UNSETTLED, Basins, Labels, default_box, map_basins
from rtcontrol.orbits.motions import Attractors
from rtcontrol.progress import Progress, stage
from rtcontrol.rig.loading import AnyRig, as_rig
from rtcontrol.rig.rig import Rig


@dataclass(frozen=True, eq=False, repr=False)
class BasinMap(Answer):
    basins: list[dict[str, Any]]  # name, share, and the kick survived, or None if no kick was too large
    aperiodic: list[dict[str, Any]]  # name, lyapunov and share
    aperiodic_share: float  # of all the starts that settled to no period
    unbounded_share: float
    unsettled_share: float
    notes: list[str]
    x: Array = field(repr=False)
    v: Array = field(repr=False)
    labels: Labels = field(repr=False)  # [v, x]: a place in `names`; or -1 no period, -2 unbounded, -3 beyond a wall
    names: list[str] = field(repr=False)
    aperiodic_labels: Labels = field(repr=False)  # a place in `aperiodic`, or -1
    rig: Rig = field(repr=False)
    attractors: Attractors = field(repr=False)
    found: Basins = field(repr=False)

    def __repr__(self) -> str:
        shares = {basin["name"]: basin["share"] for basin in (*self.basins, *self.aperiodic)}
        shares |= {"unsettled": self.unsettled_share, "unbounded": self.unbounded_share}
        listed = ", ".join(f"{name} ({share:.1%})" for name, share in shares.items() if share)
        return f"<BasinMap of {len(self.x)} × {len(self.v)} starts: {listed}>"

    def plot(self, path: AnyPath | None = None) -> Figure:
        from rtcontrol.figures.orbits import draw_basins

        return draw_basins(path, self.rig, self.found)

    def save(self, path: AnyPath) -> None:
        """Write a new .npz file."""
        check_output(Path(path), (".npz",))
        clouds = [cloud["name"] for cloud in self.aperiodic]
        with atomic_write(Path(path)) as draft:
            np.savez(
                draft, version=1, x=self.x, v=self.v, labels=self.labels, names=np.array(self.names, str),
                aperiodic_labels=self.aperiodic_labels, aperiodic_names=np.array(clouds, str),
            )  # fmt: skip


def find_basins(
    rig: AnyRig,
    *,
    size: int = 500,
    x_range: tuple[float, float] | None = None,
    v_range: tuple[float, float] | None = None,
    out: AnyPath | None = None,
    plot: AnyPath | None = None,
    progress: Progress | None = None,
) -> BasinMap:
    """Map the basins of attraction on a grid of `size` by `size` starts."""
    rig = as_rig(rig)
    check_picture(plot)
    if out:
        check_output(Path(out), (".npz",))
    if len(rig.model.states) < 2:
        raise rig.error("model", "has one state, and a basin picture needs two")
    known = find_attractors(rig, stage(progress, SEARCHING))
    box = default_box(known)
    box = box[0] if x_range is None else x_range, box[1] if v_range is None else v_range
    found = map_basins(rig, known, box, size, progress or (lambda done: None))
    attractors = found.attractors
    names = [attractor.name for attractor in attractors]
    listed = [
        {"name": name, "share": found.share(k), "kick": kick if math.isfinite(kick) else None}
        for k, (name, kick) in enumerate(zip(names, found.kicks, strict=True))
    ]
    clouds = [a.summary() | {"share": found.share(k)} for k, a in enumerate(attractors.aperiodic, len(names))]
    added = [a.name for a in attractors.motions if not a.share] if attractors is not known else []
    missed = (
        f"The search had missed {' and '.join(added)}, so other commands lack it, and may name the rest otherwise. "
        "To give it to them, widen search.ranges or raise search.starts."
    )
    unsettled, is_cloud = found.share(UNSETTLED), found.labels >= len(names)
    result = BasinMap(
        basins=listed,
        aperiodic=clouds,
        aperiodic_share=sum(cloud["share"] for cloud in clouds) + (0.0 if attractors.flaw else unsettled),
        unbounded_share=found.share(UNBOUNDED),
        unsettled_share=unsettled,
        notes=[missed] * bool(added) + [attractors.flaw] * bool(attractors.flaw),
        x=found.x,
        v=found.v,
        labels=np.where(is_cloud, UNSETTLED, found.labels).astype(np.int16),
        names=names,
        aperiodic_labels=np.where(is_cloud, found.labels - len(names), -1).astype(np.int16),
        rig=rig,
        attractors=attractors,
        found=found,
    )
    if out:
        result.save(out)
    if plot:
        result.plot(plot)
    return result

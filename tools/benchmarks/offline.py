"""The closed loop, flat out, steering at every step and keeping every sample."""

import time
from typing import Any

import control
import numpy as np

import rtcontrol
from benchmarks import Rows
from benchmarks.plain import Plain
from rtcontrol.models.jit import Array

PEER_STEPS = 5000


def offline() -> Rows:
    endless = {"control.channel": "amplitude", "control.tolerance": 1e-300, "control.timeout": 1500}
    rig = rtcontrol.load_rig("impact", endless)
    attractors = rtcontrol.find_attractors(rig)
    plain = Plain(rig, attractors["period-2"].table)

    def move(tau: float, y: Array, u: Array, _: Any) -> Array:
        return plain.step(tau, y, u[0])

    def decide(tau: float, u: Array, y: Array, _: Any) -> list[float]:
        return [plain.law(tau, y, u[0])]

    plant = control.nlsys(move, None, inputs="u", outputs=["x", "v"], states=2, dt=rig.step)
    law = control.nlsys(decide, decide, inputs=["x", "v"], outputs="u", states=1, dt=rig.step)
    joined = control.interconnect([plant, law], inputs=[], outputs=["x", "u"])

    def both(tau: float, z: Array, *_: Any) -> Array:
        u = plain.law(tau, z[:2], z[2])
        return np.append(plain.step(tau, z[:2], u), u)

    merged = control.nlsys(both, None, inputs=0, states=3, dt=rig.step)
    start, seconds = [*attractors["period-5"].points[0], 0.0], []
    for _ in range(4):
        marks = [time.perf_counter()]
        ours = rtcontrol.run(rig, "period-5", "period-2", to_phase=0)
        marks.append(time.perf_counter())
        for system in (joined, merged):
            theirs = control.input_output_response(system, np.arange(PEER_STEPS) * rig.step, 0, start)
            marks.append(time.perf_counter())
            assert np.abs(theirs.outputs[0] - ours.x[:PEER_STEPS]).max() < 0.02, "the two loops differ"
        seconds.append(np.diff(marks) / [ours.steps, PEER_STEPS, PEER_STEPS])
    here, two, one = 1e6 * np.median(seconds[1:], axis=0)
    baseline = (
        f"python-control: {two:.0f} µs as plant and law ({two / here:.0f}×), {one:.0f} µs merged ({one / here:.0f}×)"
    )
    yield "Offline closed loop, a step", f"{here:.2f} µs", baseline, "150× merged", one / here >= 150

"""Measuring what a swing cannot: an actuator other than the shaker, such as the gap, under the rig file's forcing."""

import contextlib

from rtcontrol.errors import NearLimit
from rtcontrol.fitting import revision
from rtcontrol.fitting.dataset import Dataset
from rtcontrol.link import spec
from rtcontrol.link.messages import LONGEST_RAMP
from rtcontrol.models.model import SHAKER_CHANNELS
from rtcontrol.procedures.identify.runs import Runs
from rtcontrol.rig.loading import load_rig
from rtcontrol.rig.rig import Rig
from rtcontrol.runtime.experiment import Experiment

RAMP_PERIODS, NOISE_PERIODS, RING_DOWN_PERIODS = 50, 56, 10  # of the forcing
OF_BOUND, OF_FORCING = 0.3, 0.4  # the greatest random input


def other_actuators(runs: Runs, rig: Rig) -> list[str]:
    """The channel that steers, and the gap, as far as they bypass the shaker and the device has them."""
    names = [name for name in dict.fromkeys((rig.channel, "gap")) if name in rig.keys.channels]
    names = [name for name in names if name not in SHAKER_CHANNELS]
    return [name for name in names if not spec.mismatches(load_rig(rig, {"control.channel": name}), runs.info)]


def measure_actuator(runs: Runs, rig: Rig, channel: str, suffix: str) -> Dataset:
    """The forcing comes up slowly, so that the guard can stop it if the rig answers more than was thought."""
    slowly_ms = min(RAMP_PERIODS / spec.forcing_hz(rig), LONGEST_RAMP) * 1e3
    changes = {"control.channel": channel, "safety.ramp_up_ms": max(rig.safety.ramp_up_ms, int(slowly_ms))}
    return runs.record(revision.within_device(load_rig(rig, changes), runs.info), _shake, suffix)[1]


def _shake(experiment: Experiment) -> None:
    rig = experiment.rig
    size = OF_BOUND * rig.bounds.max_input
    if rig.channel in ("force", *SHAKER_CHANNELS):  # it adds to the forcing, and its bound may be many times that
        size = min(size, OF_FORCING * abs(rig.parameters[str(rig.model.forcing)]))
    experiment.measure_only()
    with contextlib.suppress(NearLimit):  # what was measured until then is still of use
        experiment.arm()
        experiment.note(f"Adding a random input on {rig.channel}.")
        experiment.play_noise(size, NOISE_PERIODS)
    experiment.disarm()
    experiment.wait(RING_DOWN_PERIODS)

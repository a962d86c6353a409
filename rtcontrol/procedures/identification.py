"""`identify`: from measured motion to a rig file that describes it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Unpack

from rtcontrol.figures import check_picture
from rtcontrol.files import check_output
from rtcontrol.measure import identify as fitting
from rtcontrol.measure.revision import revise
from rtcontrol.orbits.attractors import find_attractors
from rtcontrol.orbits.window import Window
from rtcontrol.procedures.common import Answer, AnyPath, AnyRig, Connection, connect
from rtcontrol.procedures.data import Data, Reading
from rtcontrol.procedures.experiment import Probing, probe_size, record
from rtcontrol.rig.rig import Rig
from rtcontrol.rig.saving import check_saving, save_rig

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Identification(Answer):
    parameters: dict[str, dict[str, float]]  # name: its value and uncertainty
    unfixed: dict[str, str]  # name: why the data does not fix it
    free_simulation_error: float
    proposal: dict[str, float] | None
    rig_file: str | None
    rig: Rig | None = field(repr=False)  # the fitted rig, unless the model does not describe the data
    ok: bool = field(repr=False)
    notes: list[str] = field(repr=False)
    guess: Rig = field(repr=False)
    fit: fitting.Fit = field(repr=False)
    window: Window | None = field(repr=False)

    def __repr__(self) -> str:
        values = ", ".join(f"{name} = {found['value']:.5g}" for name, found in self.parameters.items())
        return f"<Identification: {values or 'no fit'}; a free simulation is off by {self.free_simulation_error:.2%}>"

    def plot(self, path: AnyPath | None = None) -> "Figure":
        from rtcontrol.figures.fit import draw_fit

        return draw_fit(path, self.guess, self.fit, self.window)


def identify(
    rig: AnyRig,
    data: Data | None = None,
    *,
    out: AnyPath | None = None,
    want: Sequence[str] | None = None,
    plot: AnyPath | None = None,
    x: str | None = None,
    x_scale: float | None = None,
    input: str | None = None,
    time: str | None = None,
    rate_hz: float | None = None,
    decimal: str | None = None,
    start: float | None = None,
    end: float | None = None,
    **connection: Unpack[Connection],
) -> Identification:
    """Fit the model to a log or a recording. With no data, **this moves the rig** to get some."""
    rig, setup = connect(rig, **connection)
    if out:
        check_output(Path(out), (".toml",))
        check_saving(rig)
    check_picture(plot)
    _ = rig.scale if data else rig.link
    attractors = find_attractors(rig)
    wanted = [attractors[name] for name in want] if want else list(attractors)
    if data is None:
        size = probe_size(rig)
        setup.tell(f"The experiment forces the rig as in a run, with an input of up to {size:.3g} on {rig.channel}.")
        data = record(rig, Probing(), setup)
    dataset = Reading(x, x_scale, input, time, rate_hz, decimal, start, end).dataset(rig, data, setup)
    setup.tell("Fitting...")
    fit = fitting.identify(rig, dataset)
    sound = fit.error < fitting.POOR
    revised, window = revise(rig, fit, wanted) if sound else (rig, None)
    names, forcing = ", ".join(attractor.name for attractor in wanted), str(rig.model.forcing)
    missing = [name for name in fit.unfixed if name in rig.parameters]
    lines = [*fit.notes, f"On data that it did not fit, a free simulation is off by {fit.error:.2%} of the motion."]
    if not sound:
        lines.append(
            "The model does not describe this data, so no rig file is written. Check the columns, "
            "their scale and the sensor's sign, and start from a closer rig file."
        )
    else:
        lines += [f"{name} is not fixed by this data, and stays as it was: {why}" for name, why in fit.unfixed.items()]
    if window:
        hertz = revised.parameters["omega"] * revised.scale.natural_frequency_hz
        lines.append(
            f"Proposed for {names}: "
            f"omega = {window.omega:.5g} ({hertz:.5g} Hz) and {forcing} = {window.amplitude:.5g}. "
            "They coexist at least for {} from {:.4g} to {:.4g}, and omega from {:.4g} to {:.4g}.".format(
                forcing, *window.amplitude_range, *window.omega_range
            )
        )
    elif sound and wanted and not missing:
        lines.append(
            f"No nearby forcing has all of {names}. Ask for fewer with --want, "
            "or look further with `rtcontrol continue`."
        )
    if sound and out:
        save_rig(revised, Path(out), [f"Fitted to {dataset.source.name} by `rtcontrol identify`.", *lines])
    result = Identification(
        parameters={n: {"value": v, "uncertainty": fit.uncertainties[n]} for n, v in fit.values.items() if sound},
        unfixed=fit.unfixed,
        free_simulation_error=fit.error,
        proposal={name: revised.parameters[name] for name in ("omega", forcing)} if window else None,
        rig_file=str(out) if sound and out else None,
        rig=revised if sound else None,
        ok=sound and not missing and bool(window or not wanted),
        notes=lines,
        guess=rig,
        fit=fit,
        window=window,
    )
    if plot:
        result.plot(plot)
    return result

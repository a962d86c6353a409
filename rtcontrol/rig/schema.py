"""Every key of a rig file, with its type, range and default. docs/rig-files.md explains them."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from rtcontrol.models.learned import MAX_MODES, MAX_PIECES, MODE_SIZE

VERSION = 1
MAX_RATE_HZ = 100_000
MAX_PACE_HZ = 20_000  # of a simulated plant in real time
BAUD = 921_600
LARGEST = 1e30  # of a parameter. In SI, a cubic stiffness per unit of mass is often above 1e12.
MAINS_HZ = (50, 60)
NO_MODEL, LEARNED = "none", "learned"
LAB_NAMES = "forcing_hz", "forcing_amplitude"  # these may stand for a model's parameters
MEASURES = ("displacement", "velocity", "acceleration")  # each is the rate of the one before
MONITOR_ADDRESS = "tcp://127.0.0.1:5871"

Positive = Annotated[float, Field(gt=0, le=1e9)]
Percent = Annotated[float, Field(ge=0, le=100)]
Amount = Annotated[float, Field(ge=0, le=1e6)]
Number = Annotated[float, Field(ge=-1e9, le=1e9)]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, frozen=True, defer_build=True)


class Channel(Table):
    max_input: float = Field(gt=0, le=LARGEST)
    max_rate: float = Field(gt=0, le=LARGEST)
    actuator_max_mm: Positive | None = None
    actuator_max_mm_per_s: Positive | None = None
    actuator_max_n: Positive | None = None
    actuator_max_n_per_s: Positive | None = None
    lag_ms: float | None = Field(default=None, ge=0, le=1000)


class Control(Table):
    channel: str
    law: str = "paper"
    step: float | None = Field(default=None, gt=0)
    tolerance: Positive = 0.001
    timeout: float = Field(default=1500, gt=0, le=1e5)
    watch_periods: int = Field(default=20, ge=20, le=10_000)


class Paper(Table):
    look_ahead: float | None = Field(default=None, ge=0, le=2)  # forcing periods
    authority: float = Field(default=1, ge=0.05, le=1)
    coast_when_closing: bool = False
    drift_term: bool = False


class Planned(Table):
    authority: float = Field(default=0.85, ge=0.05, le=0.98)


class Delayed(Table):
    gain: float = Field(default=0.2, ge=-1e3, le=1e3)


class Search(Table):
    starts: int = Field(default=600, ge=1, le=100_000)
    settle_periods: int = Field(default=1500, ge=100, le=100_000)
    max_period: int = Field(default=32, ge=1, le=128)
    ranges: dict[
        str, Annotated[list[Annotated[float, Field(gt=-1e12, lt=1e12)]], Field(min_length=2, max_length=2)]
    ] = {}


class Scale(Table):
    natural_frequency_hz: float = Field(ge=1e-3, le=1e4)
    length_mm: float = Field(ge=1e-6, le=1e4)
    mass_kg: Positive = 1.0
    voltage_v: Positive = 1.0


class Shaker(Table):
    band_hz: list[Annotated[float, Field(ge=1e-3, le=1e4)]] = Field(min_length=2, max_length=2)
    max_forcing: Positive
    unit: Literal["V", "A", "N", "m", "m/s", "m/s^2", "1"] | None = None


class Link(Table):
    transport: Literal["serial", "zmq"] = "serial"
    port: str | None = None
    rate_hz: int = Field(ge=20, le=MAX_RATE_HZ)
    baud: int = Field(BAUD, ge=1200, le=100_000_000)
    horizon_ms: float = Field(default=24, gt=0, le=1000)
    lead_samples: int = Field(default=1, ge=1, le=1000)
    block_samples: int = Field(default=1, ge=1, le=61)
    max_late_percent: Percent = 90
    max_lost_percent: Percent = 10
    max_uncovered_percent: Percent = 10


class Audio(Table):
    """What a sound card cannot say of itself."""

    sensor_full_scale: Positive  # in SI
    output_full_scale_v: Positive
    allow_default_output: bool = False
    buffer_ms: float | None = Field(default=None, gt=0, le=20)
    max_dropouts: int = Field(default=20, ge=0, le=10_000)  # in ten seconds


class Safety(Table):
    travel_mm: Positive
    max_reading: Positive | None = None
    watchdog_ms: float = Field(default=100, ge=5, le=5000)
    ramp_up_ms: float = Field(default=1000, ge=1, le=60_000)
    ramp_down_ms: float = Field(default=200, ge=1, le=10_000)
    stuck_ms: float = Field(default=50, ge=5, le=10_000)
    max_misfit: Positive = 0.15
    max_forcing_change_percent: Percent = 0


class Sensor(Table):
    states: list[str] | None = Field(default=None, min_length=1)
    measures: Literal["displacement", "velocity", "acceleration"] = "displacement"
    coupling_hz: Amount = 0
    sign: Literal[1, -1] = 1
    noise_um: Amount = 0
    offset_mm: float = Field(default=0, ge=-1e4, le=1e4)
    delay_samples: int = Field(default=0, ge=0, le=64)
    bits: int | None = Field(default=None, ge=4, le=32)
    range_mm: Positive | None = None


class Actuator(Table):
    lag_ms: float = Field(default=0, ge=0, le=1000)
    backlash_um: Amount = 0
    forcing_gain: float = Field(default=1, ge=1e-3, le=1e3)


class Exciter(Table):
    kind: Literal["base", "force"] = "base"
    sign: Literal[1, -1] = 1
    delay_ms: float = Field(default=0, ge=-50, le=50)
    frequency_hz: Positive | None = None
    damping: float = Field(default=1, ge=0.01, le=10)
    reaction: float = Field(default=0, ge=-1, le=1)


class Forces(Table):
    contact_damping: float = Field(default=0, ge=-1e3, le=1e3)
    friction: float = Field(default=0, ge=0, le=1e3)
    cubic: float = Field(default=0, ge=-1e3, le=1e3)


def _numbers(least: int, most: int | None = None) -> Any:
    return Field(min_length=least, max_length=most or least)


class Learned(Table):
    """models/learned.py says what each number means."""

    range: Annotated[list[Number], _numbers(2)]
    max_speed: Positive
    force: Annotated[list[Number], _numbers(4, MAX_PIECES + 3)]
    damping: Annotated[list[Number], _numbers(1, 3)]
    stop_above: Annotated[list[Number], _numbers(5)] | None = None
    stop_below: Annotated[list[Number], _numbers(5)] | None = None
    joint: Annotated[list[Positive], _numbers(3)] | None = None
    delay_ms: float = Field(ge=-1000, le=1000)
    exciter: Annotated[list[Positive], _numbers(4)]
    push: Annotated[list[Number], _numbers(4)]
    shift: Annotated[list[Number], _numbers(3)] | None = None
    saturation: Positive | None = None
    modes: Annotated[list[Annotated[list[Number], _numbers(MODE_SIZE)]], _numbers(1, MAX_MODES)] | None = None
    reach: Annotated[list[Number], _numbers(2)] | None = None  # of x, if further modes make that other than the range
    noise: Annotated[float, Field(ge=0, le=1e9)] | None = None  # the rms of the sensor's, in model units
    first_bounds: Annotated[list[Positive], _numbers(2)] | None = None
    narrowed_bounds: Annotated[list[Positive], _numbers(2)] | None = None


class Recorded(Table):
    """How the recording that was fitted meets the model. Only `validate` reads these."""

    sign: Literal[1, -1] = 1
    offset_mm: float | None = None
    coupling_hz: Amount = 0
    absolute: bool = False
    input_unit: str | None = None
    input_gain: float | None = None  # m/s² for each of that unit
    gain_is_fixed: bool = True
    input_offset: float = 0
    input_moves_base: bool = False
    delay_ms: Number = 0
    band_hz: Annotated[list[Amount], _numbers(2)] | None = None


class MeasuredMotion(Table):
    forcing_hz: Positive
    forcing_amplitude: Positive
    period: int = Field(ge=1, le=128)
    cosines_mm: Annotated[list[Number], _numbers(2, 1024)]
    sines_mm: Annotated[list[Number], _numbers(2, 1024)]


class Identified(Table):
    """What `identify` knows against trusting this file with a rig."""

    simulated: bool = False  # it was a simulated device that was measured
    failed: str | None = None  # why it must not steer


class Estimator(Table):
    disturbance: Positive = 0.01
    least_stiffness: Positive = 1.0
    adapt: bool = True


class Simulation(Table):
    """What only the simulated device knows. None of it reaches the controller."""

    any_rig: int | None = Field(default=None, ge=0)
    second_mode: bool = False
    mismatch_percent: dict[str, Annotated[float, Field(ge=0, le=90)]] = {}
    truth: dict[str, float] = {}
    ranges: dict[str, Annotated[list[float], Field(min_length=2, max_length=2)]] = {}
    choices: dict[str, Annotated[list[float], Field(min_length=1)]] = {}
    as_built: dict[str, float | int] = {}
    shaker_headroom: float = Field(default=1, ge=0.5, le=100)
    exciter_sensor: bool = False
    amplifier_on: bool = True
    process_noise: Amount = 0
    kick_mm_per_s: Amount = 0
    kick_every_s: Positive = 5
    max_trip_ramp_ms: float = Field(default=200, ge=1, le=60_000)
    min_ramp_up_ms: float = Field(default=40, ge=1, le=60_000)
    min_forcing_hz: Positive | None = None
    max_forcing_hz: Positive | None = None


class Access(Table):
    key_file: str | None = None
    server_key_file: str | None = None
    allowed_clients: list[str] = []
    insecure: bool = False


class Host(Table):
    monitor_address: str = MONITOR_ADDRESS
    pace: Positive = 10
    priority: int = Field(default=40, ge=0, le=98)
    cpu: int | None = Field(default=None, ge=0)
    lock_memory: bool = True


class RigFile(Table):
    version: int
    model: str = NO_MODEL
    plant: str | None = None
    parameters: dict[str, Annotated[float, Field(ge=-LARGEST, le=LARGEST)]] = {}
    control: Control
    channels: dict[str, Channel]
    paper: Paper = Field(default_factory=Paper)
    planned: Planned = Field(default_factory=Planned)
    delayed: Delayed = Field(default_factory=Delayed)
    search: Search = Field(default_factory=Search)
    scale: Scale | None = None
    shaker: Shaker | None = None
    link: Link | None = None
    safety: Safety | None = None
    sensor: Sensor = Field(default_factory=Sensor)
    actuator: Actuator = Field(default_factory=Actuator)
    exciter: Exciter | None = None
    forces: Forces | None = None
    learned: Learned | None = None
    motions: dict[str, MeasuredMotion] | None = None
    recording: Recorded | None = None
    identified: Identified | None = None
    audio: Audio | None = None
    estimator: Estimator = Field(default_factory=Estimator)
    simulation: Simulation = Field(default_factory=Simulation)
    access: Access = Field(default_factory=Access)
    host: Host = Field(default_factory=Host)

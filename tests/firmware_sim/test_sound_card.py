"""A sound card as the device: its parts by themselves, and the whole through a JACK server."""

import shutil
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from support import PROGRAM, cli, wait_for

import rtcontrol
from firmware_sim.direct import DevicesEnd
from firmware_sim.sound_card.device import BOTH_WAYS, ONE_WAY, Settings, SoundDevice
from firmware_sim.sound_card.resampling import Resampler
from firmware_sim.sound_card.stream import Slips, Stream
from rtcontrol.link import cards
from rtcontrol.link import messages as m
from rtcontrol.link.cards import DELAY_TICKS

FRAME_RATE, RATE, BUFFER = 48_000, 1000, 128
SETTINGS = Settings("card", RATE, (15, 30), ("acceleration", "m/s^2"), 100.0, 2.0, 1.0, 60_000, 3, False, 0)
# The machine may stall for long, and then the dummy driver drops out as a real one would.
PATIENT = ["--set", "safety.watchdog_ms=1000", "--set", "audio.max_dropouts=10000"]
PATIENT += ["--set", "link.max_late_percent=100", "--set", "link.max_uncovered_percent=100"]


def looped(frames, sizes):
    """Each reading is played at once."""
    resampler, cuts = Resampler(FRAME_RATE // RATE), np.cumsum(sizes)
    buffers = np.split(frames, cuts[cuts < len(frames)])
    return np.concatenate([resampler.to_frames(resampler.to_ticks(heard), len(heard)) for heard in buffers])


def test_resampling_has_one_delay_however_the_frames_are_parted():
    t = np.arange(FRAME_RATE // 2) / FRAME_RATE
    even = looped(np.sin(2 * np.pi * 25 * t), [BUFFER] * 1000)
    assert np.array_equal(even, looped(np.sin(2 * np.pi * 25 * t), np.random.default_rng(0).integers(1, 700, 1000)))
    assert np.abs(even - np.sin(2 * np.pi * 25 * (t - DELAY_TICKS / RATE)))[1000:].max() < 0.02


@pytest.mark.parametrize("hz", [975, 1025, 2990, 12_010])
def test_a_tone_that_would_fold_into_the_band_is_removed(hz):
    tone = np.sin(2 * np.pi * hz * np.arange(FRAME_RATE // 4) / FRAME_RATE)
    assert np.abs(Resampler(FRAME_RATE // RATE).to_ticks(tone)[10:]).max() < 1e-3


@pytest.fixture
def armed():
    device = SoundDevice("card", SETTINGS, FRAME_RATE, RATE, end := DevicesEnd())
    device.core.receive([m.HELLO, 1, 7, m.WRAP // 50])
    assert not device.exchange(np.zeros(BUFFER)).any()
    assert not device.core.receive([m.ARM, 7, device.core.board.index, 0, 0.5, 1e-5, 0.1, 10.0, 90.0, 60_000, 50, 200])
    assert np.abs(device.exchange(np.zeros(FRAME_RATE // 5))).max() == pytest.approx(0.5 / 2.0, rel=0.01)
    device.samples = lambda: [m.decode(packet) for _, packet in end.sent]
    return device


@pytest.mark.parametrize(
    ("heard", "dropouts", "trip"),
    [(1.0, [0], "clipped-input"), (0.0, [ONE_WAY], "dropout"), (0.0, [BOTH_WAYS] * 4, "dropout")],
)
def test_a_fault_of_the_card_is_named_and_ends_in_silence(armed, heard, dropouts, trip):
    for dropout in dropouts:
        armed.exchange(np.full(BUFFER, heard), dropout)
    played = armed.exchange(np.zeros(FRAME_RATE // 2))
    assert m.TRIPS[armed.core.board.trip] == trip
    assert np.abs(played[: FRAME_RATE // 20]).max() > 0.1 and not played[FRAME_RATE // 4 :].any()


def test_a_few_dropouts_are_flagged_and_borne(armed):
    for _ in range(3):
        armed.exchange(np.zeros(BUFFER), BOTH_WAYS)
    assert sum(bool(sample[6] & m.DEVICE_LATE) for sample in armed.samples()) == 3
    assert armed.core.board.state == m.ARMED


@pytest.mark.parametrize("lost", [0, 1, 0.8, -4])
def test_a_dropout_that_the_system_does_not_report_shows_against_the_clock(lost):
    slips, jitter = Slips(FRAME_RATE), np.random.default_rng(0).exponential(1e-3, 2000)
    times = (np.arange(2000) + lost * (np.arange(2000) > 900)) * BUFFER / FRAME_RATE * (1 + 1e-4) + jitter
    assert sum(slips.has_slipped(now, BUFFER) for now in times) == bool(lost)


def device_named(name, inputs, outputs):
    return {"name": name, "max_input_channels": inputs, "max_output_channels": outputs, "default_samplerate": 48e3}


@pytest.fixture
def portaudio(monkeypatch):
    """Stands in for sounddevice, with one system whose last device is the default output."""

    def install(system, *devices):
        devices = [device_named(*device) | {"index": index} for index, device in enumerate(devices)]
        last, library = len(devices) - 1, mock.Mock(query_devices=devices.__getitem__)
        library.query_hostapis.return_value = [
            {"name": system, "devices": range(last + 1), "default_output_device": last}
        ]
        library.default.device = -1, last
        monkeypatch.setitem(sys.modules, "sounddevice", library)
        return library

    return install


def test_windows_names_a_cards_sockets_apart(portaudio):
    sockets = ("Line 1 (2- Acme USB)", 2, 0), ("Loopback (2- Acme USB)", 2, 0), ("Speakers (2- Acme USB)", 0, 2)
    library = portaudio("Windows WASAPI", *sockets, ("Microphone (Webcam)", 1, 0), ("Speakers (Web TV)", 0, 2))
    for name, problem in (("acme", "could mean"), ("web", "two cards")):
        with pytest.raises(rtcontrol.InputError, match=problem):
            cards.find_card(name)
    card = cards.find_card("line 1|acme")
    assert (card.input["index"], card.output["index"], card.hardware, card.is_default) == (0, 2, "Acme USB", False)
    Stream(card, SETTINGS)
    library.WasapiSettings.assert_called_with(exclusive=True)


@pytest.mark.parametrize("desktops", [0, 1])
def test_the_card_behind_a_linux_desktops_default_output_counts_as_one(portaudio, monkeypatch, desktops):
    portaudio("ALSA", ("Acme: USB Audio (hw:1,0)", 2, 2), ("default", 32, 32))
    sinks = "\n".join(f'Sink #{k}\n\tName: sink{k}\n\tProperties:\n\t\talsa.card = "{k}"\n' for k in range(2))
    answers = {"get-default-sink": f"sink{desktops}\n", "list": sinks}
    monkeypatch.setattr(cards.subprocess, "run", lambda words, **_: mock.Mock(stdout=answers[words[1]]))
    assert cards.find_card("acme").is_default == bool(desktops) and cards.find_card("default").is_default


@pytest.mark.parametrize(
    ("flags", "trip"),
    [((), "none"), (("input_overflow", "output_underflow"), "none"), (("output_underflow",), "dropout")],
)
def test_a_stream_passes_on_what_the_system_reports_and_stays_ended(portaudio, monkeypatch, armed, flags, trip):
    library = portaudio("ALSA", ("Acme", 1, 2), ("default", 1, 2))
    stream, played = Stream(cards.find_card("acme"), SETTINGS), np.ones((BUFFER, 2))
    stream.start(armed)
    every = "input_overflow", "input_underflow", "output_overflow", "output_underflow"
    status = mock.Mock(**{name: name in flags for name in every})
    call_back = library.Stream.call_args.kwargs["callback"]
    call_back(np.zeros((BUFFER, 1)), played, BUFFER, None, status)
    assert m.TRIPS[armed.core.board.trip] == trip and played[:, 0].any() and not played[:, 1].any()
    with monkeypatch.context() as stalled:
        stalled.setattr("firmware_sim.sound_card.stream.GONE_AFTER", -1)
        assert stream.failure() == m.CARD_GONE
    assert stream.failure() == m.CARD_GONE


def test_without_the_extra_the_message_names_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "sounddevice", None)
    outcome = cli("init", "lab.toml", "--port", "audio:USB", "--band-hz", 15, 30, "--travel-mm", 5, "--max-forcing", 1)
    assert outcome.code == 2 and "pip install '.[audio]'" in outcome.err


@pytest.fixture
def lab(processes):
    """A stiffening beam at 28 Hz with an accelerometer, 12 ms away."""
    if sys.platform != "linux" or not shutil.which("jackd"):
        pytest.skip("This needs Linux with jackd2 and libportaudio2.")
    import jack_rig

    with jack_rig.lab(23, 12, Path.cwd()) as started:
        processes.start(*PROGRAM, "init", "lab.toml", "--port", "audio:SHAK", *started.facts).finish()
        yield started


def forced(processes, lab):
    words = "--range", 30, 31, "--steps", 2, "--dwell", 600, "--set", "forcing_amplitude=0.05", "--json"
    sweep = processes.start(*PROGRAM, "sweep", "lab.toml", *words, *PATIENT)

    def is_at_full_forcing():  # the probe before it may be as strong, but not in each period
        peaks = np.abs(np.resize(lab.witness()[0][-3000:], 3000)).reshape(15, 200).max(axis=1)
        return bool((np.abs(peaks - 0.05) < 0.001).all())

    wait_for(lambda: is_at_full_forcing() or sweep.popen.poll() is not None, "the forcing")
    assert sweep.popen.poll() is None, sweep.err
    return sweep


@pytest.mark.slow
def test_killing_the_controller_ramps_the_output_down_and_latches_a_trip(processes, lab):
    forced(processes, lab).popen.kill()
    wait_for(lambda: not lab.witness()[0][-1000:].any(), "silence")
    volts = lab.witness()[0]
    peaks = np.abs(volts[: np.flatnonzero(volts)[-1]][-1200:]).reshape(6, 200).max(axis=1)  # 200 ms
    assert (np.diff(peaks) < 0).all() and peaks[0] > 0.03 and peaks[-1] < 0.012
    again = processes.start(*PROGRAM, "capture", "lab.toml")
    again.finish(3)
    assert "silence" in again.err and "Cleared the trip (silence)" in cli("clear", "lab.toml").out


@pytest.mark.slow
def test_a_card_that_goes_away_is_named(processes, lab):
    sweep = forced(processes, lab)
    lab.server.terminate()
    sweep.finish(3)
    assert "fault: card-gone" in sweep.err


@pytest.mark.slow
def test_check_lists_the_cards_and_the_default_output_is_refused(processes, lab):
    check = processes.start(*PROGRAM, "check", "lab.toml", "--json", *PATIENT)
    assert check.popen.wait() in (0, 1)  # its timing depends on how busy the machine is
    findings = {finding["name"]: finding["text"] for finding in check.finish(check.popen.returncode)["findings"]}
    assert "'shaker'" in findings["sound cards"] and {"delay", "AC coupling"} < findings.keys()
    default = processes.start(*PROGRAM, "init", "other.toml", "--port", "audio:system", *lab.facts)
    default.finish(2)
    assert "default output" in default.err and not Path("other.toml").exists()


@pytest.mark.slow
def test_a_rig_behind_a_sound_card_is_learned_and_switched_both_ways(processes, lab):
    from audio_trials import switch

    found = processes.start(*PROGRAM, "identify", "lab.toml", "--out", "lab-identified.toml", "--json", *PATIENT)
    found = found.finish()
    large, *_, small = (motion for motion in found["motions"] if motion["measured"])
    for pair in ((small, large), (large, small)):
        made = switch(lab, 23, found["proposal"]["forcing_hz"], *pair, PATIENT)
        assert made["arrived"] and made["size"] < 0.03, made
    assert 12 < rtcontrol.load_rig("lab-identified.toml").keys.learned.delay_ms < 40 and lab.witness()[2] < 1

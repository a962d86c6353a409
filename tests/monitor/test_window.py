import contextlib
import dataclasses
import os
import signal
import subprocess
from pathlib import Path

import msgpack
import numpy as np
import pytest
import zmq
from PySide6.QtCore import QPoint, Qt
from PySide6.QtTest import QTest
from PySide6.QtWidgets import QApplication, QScrollArea
from support import DEADLINE, FIXTURES, PROGRAM, cli

import rtcontrol
from rtcontrol.figures import GREEN
from rtcontrol.link.access import Keys, keys_of_one, load_keys, users_own_keys
from rtcontrol.link.zeromq import Server
from rtcontrol.logs.header import SHOWN
from rtcontrol.monitor import feed
from rtcontrol.monitor.console import Console
from rtcontrol.monitor.live import LiveFeed
from rtcontrol.monitor.logged import LogFeed
from rtcontrol.monitor.player import Player
from rtcontrol.monitor.plots import TimeAxis
from rtcontrol.monitor.status import status_after
from rtcontrol.monitor.views import spectrum
from rtcontrol.rig.schema import Access


@pytest.fixture
def attach(qtbot):
    feeds = []

    def opened(address, keys=None):
        feeds.append(LiveFeed(address, keys or Keys()))
        window = Console(feeds[-1])
        qtbot.addWidget(window)
        with qtbot.waitActive(window):
            window.show()
        return window

    yield opened
    for live in feeds:
        live.close()


def staying(processes, *words):
    address = f"ipc://{Path.cwd()}/monitor"
    settings = ("--set", f"host.monitor_address={address}", "--set", "host.priority=0")
    return processes.start(*PROGRAM, "run", *words, "--stay", "--json", "--log", "run.rtlog", *settings), address


def until(qtbot, widget, text):
    qtbot.waitUntil(lambda: text in widget.text(), timeout=DEADLINE * 1000)


def click(qtbot, button):
    qtbot.waitUntil(button.isEnabled, timeout=DEADLINE * 1000)
    qtbot.mouseClick(button, Qt.MouseButton.LeftButton)


@pytest.mark.posix
def test_switching_there_and_back_stopping_and_replaying(qtbot, processes, attach):
    run, address = staying(processes, "shaker-zmq", "--lockstep")
    window = attach(address)
    banner = window.banner
    until(qtbot, banner.motion, "On period-2")
    for target in ("period-5", "period-2"):
        click(qtbot, window.targets[target])
        until(qtbot, banner.motion, f"On {target}  ·  target {target}")
        until(qtbot, banner.state, "HOLDING")
    assert np.ptp(window.plots.points.getData()[0]) == pytest.approx(0.71, abs=0.1)  # mm between period-2's points

    window.fields["max_input"].setValue(0.5)
    click(qtbot, window.apply)
    until(qtbot, banner.message, "max_input must lie between")
    window.fields["max_input"].setValue(0.2)
    click(qtbot, window.apply)
    qtbot.waitUntil(lambda: window.status.max_input == 0.2, timeout=DEADLINE * 1000)

    click(qtbot, window.pause)
    paused_at = window.now
    qtbot.keyClick(window.fields["tolerance"], Qt.Key.Key_Escape)
    until(qtbot, banner.state, "TRIPPED")
    assert "emergency-stop" in banner.message.text() and not window.targets["period-5"].isEnabled()
    assert window.now == paused_at < window.feed.extent()[1]
    at_rest = window.feed.extent()[1] + 20  # in model time, past the ramp-down
    qtbot.waitUntil(lambda: window.feed.extent()[1] > at_rest, timeout=DEADLINE * 1000)
    click(qtbot, window.clear)
    until(qtbot, banner.message, "The trip is cleared")
    assert banner.state.text() == "DISARMED"
    click(qtbot, window.stop)
    until(qtbot, banner.state, "TRIPPED")
    click(qtbot, window.stop)  # a second one ends nothing
    pressed_at = window.feed.extent()[1]
    qtbot.waitUntil(lambda: window.feed.extent()[1] > pressed_at + 500, timeout=DEADLINE * 1000)
    window.save_picture()
    assert next(Path().glob("*.png")).read_bytes().startswith(b"\x89PNG")
    window.timer.stop()  # a tripped run ends when its monitor goes
    assert run.finish(3)["fault"] == "emergency-stop"

    log = rtcontrol.read_log("run.rtlog")
    replies = [(event["name"], event["accepted"]) for event in log.events if event["kind"] == "reply"]
    assert replies[:5] == [("switch", True), ("switch", True), ("tune", False), ("tune", True), ("stop", True)]
    assert cli("replay", "run.rtlog", "--verify").code == 0
    player = Player(LogFeed(log))
    qtbot.addWidget(player)
    player.show()
    player.refresh()
    item = player.listed.findItems("steering to period-5", Qt.MatchFlag.MatchContains)[0]
    place = player.listed.visualItemRect(item).center()
    qtbot.mouseClick(player.listed.viewport(), Qt.MouseButton.LeftButton, pos=place)
    until(qtbot, player.banner.state, "STEERING")
    assert 0.2 < np.abs(player.plots.curves[feed.U].getData()[1]).max() <= 0.3
    qtbot.mouseClick(player.bar, Qt.MouseButton.LeftButton, pos=QPoint(player.bar.width() - 1, 9))
    until(qtbot, player.banner.state, "TRIPPED")
    player.seek(0)
    click(qtbot, player.pause)
    until(qtbot, player.banner.state, "IDLE")


@pytest.mark.slow
@pytest.mark.posix
def test_a_late_monitor_gets_the_past_and_a_frozen_run_looks_stale(qtbot, processes, attach):
    run, address = staying(processes, "duffing", "--to", "period-1-small", "--set", "host.pace=30")
    run.wait_to_say("On period-1-small")
    window = attach(address)
    until(qtbot, window.banner.state, "HOLDING")
    assert window.status.target == "period-1-small" and window.feed.extent()[0] == 0
    run.popen.send_signal(signal.SIGSTOP)
    until(qtbot, window.banner.message, "No sample for")
    assert window.banner.state.text() == "NO DATA" and not window.release.isEnabled() and window.stop.isEnabled()
    run.popen.send_signal(signal.SIGCONT)
    until(qtbot, window.banner.state, "HOLDING")
    run.popen.terminate()
    assert run.finish(130)["switched"]
    shown, logged = window.feed.between(0, np.inf), rtcontrol.read_log("run.rtlog").columns()
    assert np.array_equal(shown[feed.X], logged["x"][: shown.shape[1]])


@pytest.mark.slow
@pytest.mark.posix
def test_requests_need_a_listed_key(qtbot, processes, attach):
    for name in ("run", "friend", "stranger"):
        cli("keys", name)
    run, address = staying(processes, "duffing", "--key", "run.key_secret", "--allow", "friend.key")
    stranger, friend = (
        attach(address, load_keys(Access(key_file=f"{name}.key_secret", server_key_file="run.key"), Path()))
        for name in ("stranger", "friend")
    )
    until(qtbot, stranger.banner.message, "not among its allowed clients")
    click(qtbot, stranger.stop)
    until(qtbot, stranger.banner.message, "did not answer 'stop'")
    until(qtbot, friend.banner.state, "IDLE")
    run.popen.terminate()
    assert run.finish(130)["fault"] is None


@pytest.mark.slow
@pytest.mark.parametrize(("display", "words"), [({}, "needs a display"), ({"QT_QPA_PLATFORM": "none"}, "apt install")])
def test_a_monitor_that_cannot_open_says_why_and_the_run_goes_on(display, words):
    environment = {k: v for k, v in os.environ.items() if k not in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")}
    command = (
        "run duffing --from period-1-large --to period-1-small --monitor --set host.pace=300 --set control.step=0.059"
    )
    done = subprocess.run(
        [*PROGRAM, *command.split(), "--law", "planned", "--set", "host.priority=0"],
        env=environment | display,
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0 and words in done.stderr and "Traceback" not in done.stderr


def test_decimation_keeps_every_peak():
    columns = np.vstack([np.arange(100_000) * 0.01, np.random.default_rng(0).normal(size=100_000)])
    spikes = {17: 50.0, 40_001: -60.0, 99_999: 70.0}
    columns[1, list(spikes)] = list(spikes.values())
    columns[1, 18] = np.nan
    thin = feed.decimate(columns, 200)
    assert thin.shape[1] <= 404 and set(spikes.values()) <= set(thin[1]) and (np.diff(thin[0]) >= 0).all()


def test_a_wide_view_of_a_log_keeps_its_peaks(monkeypatch):
    log = rtcontrol.read_log(FIXTURES / "version-1" / "run.rtlog")
    exact = LogFeed(log).between(0, np.inf)
    monkeypatch.setattr("rtcontrol.monitor.logged.MAX_EXACT_ROWS", 100)
    wide = LogFeed(log).between(0, np.inf)
    assert wide.shape[1] < exact.shape[1] / 50
    stored = slice(feed.SENSOR)  # by that release
    assert np.array_equal(np.nanmax(wide[stored], axis=1), np.nanmax(exact[stored], axis=1))


@pytest.mark.slow
@pytest.mark.posix
@pytest.mark.parametrize(
    ("typed", "value"), [("0,03", 0.03), ("3e-2", 0.03), (".03", 0.03), ("0,0,3", None), ("0 3", None)]
)
def test_a_bound_is_read_as_it_was_typed(qtbot, processes, attach, typed, value):
    window = attach(staying(processes, "duffing", "--set", "channels.stiffness.max_input=3")[1])
    field = window.fields["max_input"]
    qtbot.waitUntil(lambda: field.isEnabled() and field.value() == 3, timeout=DEADLINE * 1000)
    field.selectAll()
    qtbot.keyClicks(field, typed)
    click(qtbot, window.apply)
    until(qtbot, window.banner.message, "Settings changed" if value else "is not a number")
    assert window.status.max_input == (value or 3)


@pytest.mark.slow
@pytest.mark.posix
@pytest.mark.parametrize("says_what_it_saw", [True, False])
def test_a_request_that_was_held_up_is_void(qtbot, processes, attach, monkeypatch, says_what_it_saw):
    """The first monitors do not say which row a request answers."""
    run, address = staying(processes, "shaker-zmq", "--lockstep")
    window, held = attach(address), []
    until(qtbot, window.banner.motion, "On period-2")
    send = window.feed._client.send
    monkeypatch.setattr(window.feed._client, "send", held.append)
    window.feed.request("switch", target="period-5")
    until(qtbot, window.banner.message, "did not answer")
    for packet in held:
        send(msgpack.packb({k: v for k, v in msgpack.unpackb(packet).items() if says_what_it_saw or k != "row"}))
    monkeypatch.setattr(window.feed._client, "send", send)
    qtbot.waitUntil(lambda: "held up" in window.status.message, timeout=DEADLINE * 1000)
    assert "Steering" not in run.err


@pytest.mark.posix
def test_closing_one_of_two_monitors_leaves_a_tripped_run_to_the_other(qtbot, processes, attach):
    run, address = staying(processes, "shaker-zmq", "--lockstep")
    window, other = attach(address), LiveFeed(address, Keys())
    until(qtbot, window.banner.motion, "On period-2")
    qtbot.keyClick(window, Qt.Key.Key_Escape)
    until(qtbot, window.banner.state, "TRIPPED")
    qtbot.waitUntil(lambda: other.poll() or bool(other.events), timeout=DEADLINE * 1000)
    other.close()
    closed_at = window.feed.extent()[1]
    qtbot.waitUntil(lambda: window.feed.extent()[1] > closed_at + 100, timeout=DEADLINE * 1000)
    click(qtbot, window.clear)
    until(qtbot, window.banner.state, "DISARMED")
    assert run.popen.poll() is None


@pytest.mark.posix
def test_a_full_disk_ends_the_run_and_shows(qtbot, processes, attach):
    run, address = staying(processes, "shaker-zmq", "--lockstep", "--to", "period-2")
    window = attach(address)
    until(qtbot, window.banner.state, "HOLDING")
    assert GREEN in window.banner.state.styleSheet()
    resource = pytest.importorskip("resource")
    resource.prlimit(run.popen.pid, resource.RLIMIT_FSIZE, (100_000, 100_000))
    qtbot.waitUntil(lambda: GREEN not in window.banner.state.styleSheet(), timeout=DEADLINE * 1000)
    run.finish(3)
    assert "log-failed" in run.err


@pytest.mark.posix
def test_the_window_fits_a_small_screen_and_speaks_of_what_it_shows(qtbot, processes, attach):
    _, address = staying(
        processes, "shaker-zmq", "--lockstep", "--to", "period-5", "--set", "control.watch_periods=9999"
    )
    window = attach(address)
    assert window.screen().availableGeometry().contains(window.rect())
    until(qtbot, window.banner.state, "WATCHING")
    assert "Watching whether it stays on period-5" in window.banner.message.text()
    window.resize(1350, 720)  # what 1366 × 768 leaves
    qtbot.waitUntil(lambda: "estimate" in window.plots.plane.titleLabel.text)
    assert (window.width(), window.height()) == (1350, 720) and not window.findChild(
        QScrollArea
    ).verticalScrollBar().maximum()
    window.resize(940, 480)  # what 1920 × 1080 leaves at 200%
    qtbot.waitUntil(lambda: window.rect().contains(window.stop.geometry()))
    assert (window.width(), window.height()) == (940, 480)


@pytest.mark.slow
@pytest.mark.posix
def test_the_forcing_is_changed_from_the_window_and_the_spectrum_follows(qtbot, processes, attach):
    _, address = staying(
        processes, "shaker-zmq", "--lockstep", "--to", "period-2", "--set", "safety.max_forcing_change_percent=3"
    )
    window = attach(address)
    until(qtbot, window.banner.message, "On period-2")
    window.view.setCurrentText("Spectrum")
    for typed, answer in (("8.46", "must lie between"), ("8,15", "8.15 Hz")):
        window.fields["omega"].selectAll()
        qtbot.keyClicks(window.fields["omega"], typed)
        click(qtbot, window.apply)
        until(qtbot, window.banner.message, answer)

    def peak():
        orders, levels = window.plots.spectrum.curve.getData()
        return orders[levels.argmax()] if len(orders) else 0

    qtbot.waitUntil(lambda: peak() == pytest.approx(8.15, abs=0.07), timeout=DEADLINE * 1000)


def test_a_sweeps_diagram_grows_as_its_log_plays(qtbot):
    found = rtcontrol.sweep("shaker-zmq", "a", (0.2, 0.3), steps=2, lockstep=True)
    window = Player(LogFeed(rtcontrol.read_log(found.log)))
    qtbot.addWidget(window)
    window.refresh()
    window.view.setCurrentText("Diagram")
    for now, count in zip(window.feed.extent(), (0, 4), strict=True):
        window.plots.draw(window.feed, now - 10, now, now, window.status)
        assert len(window.plots.diagram.points.data) == count
    assert window.plots.diagram.points.getData()[1] == pytest.approx([step["peak_to_peak"] for step in found.steps])
    events = window.feed.events
    second, *_, last = [k for k, event in enumerate(events) if event["kind"] == "step"][1:]
    said = status_after(window.feed.header, events[: second + 1]).message
    seconds = (events[last]["tau"] - events[second]["tau"]) / (2 * np.pi * 9.4)
    assert said.startswith("At 0.3 mm: 50% done") and float(said.split()[-3]) == pytest.approx(seconds, rel=0.7)


@pytest.mark.posix
def test_by_default_only_the_user_who_started_a_run_can_command_it(qtbot, processes, attach):
    run, address = staying(processes, "shaker-zmq", "--lockstep", "--to", "period-2")
    own = attach(address)
    until(qtbot, own.banner.state, "HOLDING")
    guessed = dataclasses.replace(keys_of_one(zmq.curve_keypair()[1]), server=users_own_keys().server)
    for keys in (Keys(insecure=True), guessed):
        stranger = attach(address, keys)
        stranger.feed.request("stop")
        qtbot.waitUntil(lambda window=stranger: "key" in window.banner.message.text().lower(), timeout=DEADLINE * 1000)
        assert stranger.feed.header is None
    assert own.banner.state.text() == "HOLDING" and "emergency" not in run.err


@pytest.mark.posix
def test_a_finished_runs_window_keeps_its_data_and_cannot_act_on_the_next_run(qtbot, processes, attach):
    first, address = staying(processes, "shaker-zmq", "--lockstep", "--to", "period-2")
    old = attach(address)
    until(qtbot, old.banner.state, "HOLDING")
    header = old.feed.header
    first.popen.send_signal(signal.SIGINT)
    first.popen.wait(DEADLINE)
    os.rename("run.rtlog", "first.rtlog")
    second, _ = staying(processes, "shaker-zmq", "--lockstep", "--to", "period-5")
    new = attach(address)
    until(qtbot, new.banner.state, "HOLDING")
    click(qtbot, old.stop)
    frames = new.frames
    qtbot.waitUntil(lambda: new.frames > frames + 20, timeout=DEADLINE * 1000)
    assert old.feed.header is header and new.banner.state.text() == "HOLDING" and "emergency" not in second.err
    assert "has ended" in old.banner.message.text() and "Check the address" not in old.banner.message.text()


@pytest.mark.posix
def test_a_stop_that_found_no_run_does_not_wait_for_the_next(qtbot, processes, attach):
    window = attach(f"ipc://{Path.cwd()}/monitor")
    click(qtbot, window.stop)
    until(qtbot, window.banner.message, "did not answer")
    staying(processes, "shaker-zmq", "--lockstep", "--to", "period-2")
    until(qtbot, window.banner.state, "HOLDING")


@pytest.mark.parametrize("how", ["key", "button"])
def test_a_stop_works_at_the_first_press_while_a_list_is_open(qtbot, attach, how):
    with contextlib.closing(Server("tcp://127.0.0.1:*", Keys())) as nobody:
        window, sent = attach(nobody.address), []
        window.feed.request = lambda action, **_: sent.append(action)
        window.view.showPopup()
        qtbot.waitUntil(lambda: QApplication.activePopupWidget() is not None)
        if how == "key":
            QTest.keyClick(window.windowHandle(), Qt.Key.Key_Escape)
        else:
            place = window.stop.mapTo(window, window.stop.rect().center())
            QTest.mouseClick(window.windowHandle(), Qt.MouseButton.LeftButton, pos=place)
        assert sent[:1] == ["stop"] and QApplication.activePopupWidget() is None


@pytest.mark.posix
def test_no_fault_in_drawing_leaves_the_banner_stale(qtbot, processes, attach, monkeypatch):
    _, address = staying(processes, "shaker-zmq", "--lockstep", "--to", "period-2")
    window = attach(address)
    until(qtbot, window.banner.state, "HOLDING")
    with qtbot.captureExceptions() as errors:
        monkeypatch.setattr(window.plots, "draw", lambda *_: 1 / 0)
        qtbot.waitUntil(lambda: bool(errors), timeout=DEADLINE * 1000)
        click(qtbot, window.stop)
        until(qtbot, window.banner.state, "TRIPPED")
        monkeypatch.undo()


LEARNED = FIXTURES / "release-3" / "learned.toml", "--lockstep", "--set", "simulation.any_rig=7"


def soon(qtbot, condition):
    qtbot.waitUntil(lambda: bool(condition()), timeout=DEADLINE * 1000)


@pytest.mark.posix
def test_the_rig_is_run_from_the_window(qtbot, processes, attach):
    run, address = staying(processes, *LEARNED, "--set", "safety.max_forcing_change_percent=30")
    window = attach(address)
    banner, large = window.banner, "period-1-large"
    until(qtbot, banner.motion, "On period-1-small")
    assert (banner.shaker.text(), banner.forcing.text()) == ("SHAKER ON", "0.289 V at 5.775 Hz")
    assert "V/s" in window._labels["max_rate"].text() and window.fields["max_rate"].value() == pytest.approx(
        69.35, 1e-3
    )

    window.law.setCurrentText("by the law paper")
    click(qtbot, window.targets[large])
    until(qtbot, banner.state, "HOLDING")
    qtbot.keyClicks(window.note, "<b>clamp</b> tightened")
    qtbot.keyClick(window.note, Qt.Key.Key_Return)
    soon(qtbot, lambda: window.listed.findItems("note: <b>clamp</b> tightened", Qt.MatchFlag.MatchContains))

    window.fields["omega"].setValue(4.6)
    click(qtbot, window.apply)
    soon(qtbot, lambda: not window.targets[large].isVisible())
    until(qtbot, banner.forcing, "4.6 Hz")
    assert window.targets["period-1-small"].isVisible()
    assert window.listed.findItems("forcing 4.6 Hz", Qt.MatchFlag.MatchContains)
    window.feed.request("switch", target=large)
    until(qtbot, banner.message, f"The model has no {large}")

    assert not window.arm.isEnabled() and banner.simulated.text() == "SIMULATION"
    for _ in range(2):
        click(qtbot, window.disarm)
    until(qtbot, banner.shaker, "SHAKER OFF")
    qtbot.waitUntil(window.arm.isEnabled, timeout=DEADLINE * 1000)
    window.feed.request("arm")
    window.feed.request("disarm")  # before it has armed
    asked_at = window.feed.extent()[1]
    soon(qtbot, lambda: window.feed.extent()[1] > asked_at + 200 * window.feed.header.period)
    until(qtbot, banner.shaker, "SHAKER OFF")
    click(qtbot, window.arm)
    until(qtbot, banner.motion, "On period-1-small")
    click(qtbot, window.finish)
    ended = run.finish(130)
    assert ended["fault"] is None and [(s["law"], s["switched"]) for s in ended["switches"]] == [("paper", True)]
    assert cli("replay", "run.rtlog", "--verify").code == 0


@pytest.mark.posix
def test_a_trip_stays_on_screen_until_it_is_cleared_and_cursors_read_the_samples(qtbot, processes, attach):
    run, address = staying(processes, *LEARNED)
    window = attach(address)
    until(qtbot, window.banner.motion, "On period-1-small")
    click(qtbot, window.stop)
    soon(qtbot, window.pause.isChecked)
    tripped_at = window.status.tripped_at
    soon(qtbot, lambda: window.feed.extent()[1] > tripped_at + 5 * window.span)
    assert window.now - window.span / 2 < tripped_at < window.now and window.banner.shaker.text() == "SHAKER OFF"
    assert np.nanmax(window.plots.curves[feed.DRIVE].getData()[1]) == pytest.approx(0.2887, rel=0.01)

    click(qtbot, window.cursors)
    until(qtbot, window.readout, "B − A")
    heads, *rows = window.readout.text().splitlines()
    a, b, difference = (np.array(row.split()[-5:], float) for row in rows)
    assert heads.split()[::2] == ["time", "x", "sensor", "shaker", "u"] and np.allclose(b - a, difference, atol=2e-3)
    soon(qtbot, lambda: window.feed.extent()[1] > tripped_at + 100)
    click(qtbot, window.clear)
    soon(qtbot, lambda: not window.pause.isChecked())
    click(qtbot, window.finish)
    run.finish(130)
    rtcontrol.export("run.rtlog", "run.npz", units="si")
    columns = np.load("run.npz")
    at = np.abs(columns["t_s"] - a[0]).argmin()
    expected = columns["x_m"][at] * 1e3, columns["acceleration_measured_m_per_s2"][at], columns["drive"][at]
    assert a[1:4] == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
@pytest.mark.posix
@pytest.mark.parametrize("press", [None, "stop", "finish"])
def test_one_window_follows_identify_and_a_stop_between_its_runs_holds(qtbot, processes, attach, press):
    address = f"ipc://{Path.cwd()}/monitor"
    words = "--seed", "9", "--lockstep", "--json", "--log", "run.rtlog", "--set", f"host.monitor_address={address}"
    identify, window, said = processes.start(*PROGRAM, "identify", "shaker-any", *words), attach(address), set()
    soon(qtbot, lambda: said.add(window.banner.message.text()) or (window.feed.is_resting and window.feed.events))
    until(qtbot, window.banner.shaker, "SHAKER OFF")
    assert not any("has ended" in text for text in said) and not window.feed.header.tables
    if press:
        click(qtbot, getattr(window, press))
        until(qtbot, window.banner.message, "will not arm it again")
    else:
        soon(qtbot, lambda: window.feed.header.tables and window.marks)
    soon(qtbot, lambda: identify.popen.poll() is not None)
    identify.finish({None: 0, "stop": 3, "finish": 130}[press])
    trial = rtcontrol.read_log("run-trial.rtlog")
    assert trial.columns()["level"].any() == (press is None) and len(trial.summary["switches"]) == 2 * (press is None)


def test_a_log_that_grows_or_is_moved_goes_on_playing(qtbot):
    whole = (FIXTURES / "release-3" / "switch.rtlog").read_bytes()
    Path("run.rtlog").write_bytes(whole[: len(whole) // 2])
    log = rtcontrol.read_log("run.rtlog")
    with log.kept_open():
        window = Player(LogFeed(log))
        qtbot.addWidget(window)
        window.show()
        until(qtbot, window.banner.health, "incomplete")
        half = window.feed.extent()[1]
        with open("run.rtlog", "ab") as file:
            file.write(whole[len(whole) // 2 :])
        if os.name == "posix":
            os.rename("run.rtlog", "moved.rtlog")
        soon(qtbot, lambda: log.complete and "incomplete" not in window.banner.health.text())
        window.go_to(window.feed.extent()[1])
        window.refresh()
        assert window.now > 1.3 * half and not window.notice()
        assert np.array_equal(window.feed.between(0, np.inf)[feed.X], log.columns()["x"])
        window.close()


def test_no_line_crosses_a_gap_and_no_tone_is_folded_down():
    columns = np.zeros((len(SHOWN), 8000))
    columns[feed.TAU] = np.arange(8000) + 500.0 * (np.arange(8000) >= 1000)
    columns[feed.X] = np.sin(2 * np.pi * columns[feed.TAU] / 125) + 0.1 * np.sin(2 * np.pi * 0.48 * columns[feed.TAU])
    tau, x = feed.broken(feed.decimate(columns, 200), feed.gaps_in(columns, 1.0))[: feed.X + 1]
    assert np.diff(tau)[np.isfinite(x[1:] + x[:-1])].max() < 100
    orders, amplitudes = spectrum(columns, 125.0, 1.0)
    assert amplitudes.max() == pytest.approx(1, rel=0.1) and amplitudes[orders > 2].max() < 1e-4
    assert len(set(TimeAxis.tickStrings(None, [108000.25, 108000.5, 108000.75], 1, 0.25))) == 3


@pytest.mark.posix
def test_a_paused_view_outlasts_the_history_through_wheel_drag_and_resizing(qtbot, processes, attach, monkeypatch):
    monkeypatch.setattr("rtcontrol.monitor.live.CAPACITY", 1 << 15)
    window = attach(staying(processes, "shaker-zmq", "--lockstep")[1])
    until(qtbot, window.banner.motion, "On period-2")
    click(qtbot, window.pause)
    paused_at, view = window.now, window.plots.x.vb
    soon(qtbot, lambda: window.feed.extent()[1] > paused_at + (1 << 16) * window.feed.header.step)
    for size, (zoom, shift) in zip(((900, 470), (1350, 720), (700, 400)), ((0.5, 0), (1, -0.2), (2, 0)), strict=True):
        window.resize(*size)
        view.scaleBy(x=zoom, y=1)
        view.translateBy(x=shift)
        view.sigRangeChangedManually.emit([True, False])
        window.refresh()
        assert np.isfinite(window.plots.curves[feed.X].getData()[1]).sum() > 300 and window.now <= paused_at

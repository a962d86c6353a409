"""Every command on every bundled rig, as it comes and without its optional tables."""

import shutil
from pathlib import Path

import pytest
import tomlkit
from support import PATIENT, but_for_the_lead, cli

import rtcontrol
from rtcontrol.cli.main import app
from rtcontrol.rig.loading import BUNDLED, bundled_rigs

NEEDED = ("version", "model", "parameters", "control", "channels", "scale", "link", "safety")
TAKE_NO_RIG = {"keys", "import", "monitor", "logs"}
TIMED = "highest safe rate"  # this finding depends on how busy the machine is
AFTER_RUN = {"replay", "export", "validate"}  # these take its log
DRAWN = ("shaker-any", "shaker-modes")  # their files have nothing that could be left out
COMMANDS = sorted({command.name for command in app.registered_commands} - TAKE_NO_RIG - AFTER_RUN)


def refusal(command, rig):
    """Every reason for which a command may turn a bundled rig down."""
    if not rig.model.known and command in ("attractors", "basins", "continue", "run"):
        return "has no model, and this needs one. Run `rtcontrol identify"
    if not rig.keys.link:
        lacking = dict.fromkeys(("device", "clear", "identify", "capture"), "link is missing")
        return (lacking | {"trace": "has no [link]"}).get(command)
    if command == "trace" and rig.keys.channels.keys().isdisjoint(("drive", "force")):
        return "needs an input that adds to the forcing"
    return None


def shortfall(command, name, bare):
    """Every case that does its work and still does not succeed, with its exit code and what it says."""
    return {
        ("check", "harvester"): (1, "Only period-1 is found"),
        ("check", "twin-well"): (1, "Only period-1 is found"),
        # A written fit takes 60000 samples of a log, which at 30 kHz are too few periods to place the contact.
        **({} if bare else {("identify", "shaker-fast"): (1, "the stretches that say most")}),
        # A trace's feedback knows only one mode.
        ("trace", "shaker-modes"): (1, "did not settle under the feedback"),
        # A switch needs the table to have been identified and, without [simulation], more than the device gives.
        ("run", "shaker-beam"): (1, "control.timeout passed") if bare else (3, "sensor-mismatch"),
        ("run", "shaker-table"): (0, "") if bare else (3, "sensor-mismatch"),
    }.get((command, name), (0, ""))


def rig_file(name, bare):
    document = tomlkit.parse((BUNDLED / f"{name}.toml").read_text(encoding="utf-8")).unwrap()
    if bare:
        channel = document["control"]["channel"]
        document = {key: document[key] for key in NEEDED if key in document}
        document["channels"] = {channel: document["channels"][channel]}
    if document.get("model", "").endswith(".py"):
        shutil.copy(BUNDLED / document["model"], document["model"])
    Path("rig.toml").write_text(tomlkit.dumps(document), encoding="utf-8")
    return rtcontrol.load_rig("rig.toml")


def arguments(command, rig):
    """Small jobs."""
    forcing, lockstep = rig.model.forcing, ["--lockstep", "--set", "safety.ramp_up_ms=200"] * bool(rig.keys.link)
    own, found = rig.parameters[forcing], rtcontrol.find_attractors(rig if rig.model.known else "duffing")
    low = ["--parameter", forcing, "--range", 0.1 * own, 0.11 * own, "--steps", 2, *lockstep]
    adding = [name for name in (rig.channel, *rig.keys.channels) if name in ("drive", "force")]
    start = lockstep or ["--from", found.motions[-1].name]
    return {
        "attractors": [],
        "basins": ["--size", 8],
        "continue": ["--from", found[0].name, "--parameter", forcing, "--range", 0.999 * own, 1.001 * own],
        "run": ["--to", found[0].name, "--law", "planned", "--log", "run.rtlog", *start],
        "sweep": low,
        "trace": [*low, "--channel", [*adding, rig.channel][0]],
        "check": PATIENT if rig.keys.link else [],
        "identify": lockstep,
        "capture": lockstep,
    }[command]


@pytest.mark.slow
@pytest.mark.posix
@pytest.mark.parametrize(
    ("name", "bare"), [(name, bare) for name in bundled_rigs() for bare in ("", "bare") if not (bare and name in DRAWN)]
)
@pytest.mark.parametrize("command", COMMANDS)
def test_it_works_or_is_refused_for_a_listed_reason(command, name, bare, processes, monkeypatch):
    monkeypatch.setattr("rtcontrol.procedures.check.findings.SECONDS", 0.3)
    rig = rig_file(name, bare)
    reason = refusal(command, rig)
    if command == "init":
        Path("new").mkdir()
        outcome = cli("init", "new/mine.toml", "--like", "rig.toml")
        assert but_for_the_lead(rtcontrol.load_rig("new/mine.toml")) == but_for_the_lead(rig)
    elif command in ("device", "clear") and reason:
        outcome = cli(command, "rig.toml", "--port", "ipc://device")
    elif command in ("device", "clear"):
        device = processes.device("rig.toml", "ipc://device", "--lockstep")
        outcome = cli("clear", "rig.toml", "--port", device.port)
    else:
        outcome = cli(command, "rig.toml", *arguments(command, rig), "--json")
    code, said = (2, reason) if reason else shortfall(command, name, bare)
    if command == "check" and [f["name"] for f in outcome.json["findings"] if f["verdict"] == "problem"] == [TIMED]:
        code = 1
    assert outcome.code == code and said in outcome.err + outcome.out, outcome
    if command == "run" and not reason:
        assert cli("replay", "run.rtlog", "--verify", "--rig", "rig.toml").code == 0
        assert cli("export", "run.rtlog", "run.npz").code == 0
        if code == 0:
            validated = cli("validate", "rig.toml", "run.rtlog", "--json")
            assert validated.code in ((0, 1) if rig.keys.scale else (2,)), validated

from pathlib import Path

import pytest
from support import ROOT, but_for_the_lead, cli

import rtcontrol
from rtcontrol.rig.loading import BUNDLED, _dotted_keys, bundled_rigs

CLEAN = (BUNDLED / "impact.toml").read_text()


@pytest.mark.parametrize("name", bundled_rigs())
def test_init_writes_a_working_copy_and_never_overwrites(name):
    assert cli("init", "mine.toml", "--like", name).code == 0
    copy, original = rtcontrol.load_rig("mine.toml"), rtcontrol.load_rig(name)
    assert but_for_the_lead(copy) == but_for_the_lead(original)
    assert copy.keys == original.keys or (name in ("shaker-beam", "shaker-table") and copy.link.lead_samples == 6)
    assert "already exists" in cli("init", "mine.toml").err


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("\n", "\r").encode(),
        ("# µm, Größe\n" + CLEAN).encode("cp1252"),
        CLEAN.upper().encode(),
    ],
    ids=["bom", "utf-16", "le", "be", "crlf", "cr", "cp1252", "capitals"],
)
def test_the_ways_people_save_it_give_the_same_rig(saved):
    Path("rig.toml").write_bytes(saved)
    assert rtcontrol.load_rig("rig.toml").keys == rtcontrol.load_rig("impact").keys


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("tolerance", "tolerence", "control.tolerence is not a known key. Did you mean 'tolerance'?"),
        ("zeta", "zetta", "Did you mean 'zeta'?"),
        ("beta = 28", "", "parameters.beta is missing"),
        ("max_input = 5 ", "", "channels.force.max_input is missing"),
        ("max_rate = 3", "max_rate = inf", "channels.force.max_rate should be a finite number"),
        ("max_rate = 3", "max_rate = nan", "channels.force.max_rate should be a finite number"),
        ("max_rate = 3", "max_rate = -3", "should be greater than 0"),
        ("max_rate = 3", "max_rate = true", "should be a valid number"),
        ("step = 0.002", 'step = "0.002"', "control.step should be a valid number"),
        ("step = 0.002", "step = 2", "samples per forcing period"),
        ("a = 0.7", "a = 0,7", "decimal point"),
        ('"force" ', "“force” ", "typographic"),
        ("version = 1", "My rig\nversion = 1", "line 3"),
        ("version = 1", "version = 2", "Upgrade"),
        ("version = 1", "version = 1\nstep = 1", "It belongs at control.step"),
        ("omega = 0.85", "omega = 0", "parameters.omega"),
        ('"impact"  ', '"impakt"', "Did you mean 'impact'?"),
        ('channel = "force"', 'channel = "stiffness"', "Choose from: force, amplitude, gap"),
    ],
)
def test_a_mistake_is_refused_with_the_file_the_key_and_a_remedy(old, new, message):
    assert old in CLEAN
    Path("rig.toml").write_text(CLEAN.replace(old, new), encoding="utf-8")
    outcome = cli("run", "rig.toml", "--from", "period-5", "--to", "period-2", "--log", "run.rtlog")
    assert (outcome.code, outcome.out) == (2, "")
    assert "rig.toml" in outcome.err and message in outcome.err
    assert not Path("run.rtlog").exists()


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("h=0.1", "control.step"),
        ("a", "NAME=VALUE"),
        ("a=0,7", "decimal point"),
        ("a=nan", "finite"),
        ("model.x=1", "not a table"),
        ("control=1", "[table]"),
    ],
)
def test_a_bad_override_is_refused(setting, message):
    outcome = cli("attractors", "impact", "--set", setting)
    assert outcome.code == 2 and message in outcome.err


@pytest.mark.parametrize("setting", ["sensor.states=['v', 'x']", "sensor.range_mm=4"])
def test_a_travel_limit_that_could_not_work_is_refused(setting):
    outcome = cli("run", "shaker-zmq", "--to", "period-2", "--set", setting)
    assert outcome.code == 2 and "travel" in outcome.err and setting.split("=")[0] in outcome.err


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [("p.zeta", "p.zetta", "Did you mean 'zeta'?"), (" + u.force", "", "never reads u.force")],
)
def test_a_slip_in_a_model_is_named(old, new, message):
    Path("mine.py").write_text((ROOT / "rtcontrol" / "models" / "impact.py").read_text().replace(old, new))
    outcome = cli("attractors", "impact", "--set", f"model={Path('mine.py').absolute()}")
    assert outcome.code == 2 and "mine.py" in outcome.err and message in outcome.err


def test_text_from_a_file_cannot_steer_the_terminal():
    Path("rig.toml").write_text(CLEAN + '\n"\\u001b[2J" = 1\n')
    assert "\x1b" not in cli("attractors", "rig.toml").err


def test_every_key_is_in_the_manual():
    manual = "".join(
        (ROOT / "docs" / page).read_text(encoding="utf-8") for page in ("rig-files.md", "simulated-rigs.md")
    )
    assert [key for key in _dotted_keys() if f"`{key}" not in manual] == []

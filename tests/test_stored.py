"""Files of every released format still open, whole. Never regenerate these fixtures: add a folder for a new release."""

import zlib

import msgpack
import numpy as np
import pytest
from support import FIXTURES, cli

import rtcontrol
from rtcontrol.logs.blocks import pack_block

FIRST, SECOND, THIRD = (FIXTURES / name for name in ("version-1", "release-2", "release-3"))
every_log = pytest.mark.parametrize(
    "path", sorted(FIXTURES.glob("*/*.rtlog")), ids=lambda path: f"{path.parent.name}/{path.stem}"
)


def blocks_of(path):
    with path.open("rb") as file:
        return [msgpack.unpackb(payload) for _, _, payload in msgpack.Unpacker(file)]


def stored_columns(blocks):
    names, rows = blocks[0]["columns"], [block for block in blocks if block["kind"] == "rows"]
    parts = [np.frombuffer(zlib.decompress(block["data"]), "<f8").reshape(len(names), -1) for block in rows]
    return {name: values for name, values in zip(names, np.hstack(parts), strict=True) if "command_" not in name}


@every_log
def test_a_stored_log_opens_and_exports_with_every_sample_and_event(path):
    blocks, log = blocks_of(path), rtcontrol.read_log(path)
    assert log.complete and log.samples == log.summary["steps"] > 1000
    assert [event["kind"] for event in log.events] == [e["kind"] for b in blocks for e in b.get("events", ())]
    assert cli("export", path, "run.npz").code == 0
    for columns in (log.columns(), np.load("run.npz")):
        for name, values in stored_columns(blocks).items():
            assert np.array_equal(columns[name], values, equal_nan=True), name


@every_log
def test_a_log_of_another_release_is_compared_and_not_blamed(path):
    verdict = rtcontrol.verify(path, tolerance=1e-4)
    assert verdict.identical or ("from release 0.1.0" in verdict.text and "no fault in the run" in verdict.text)
    assert verdict.samples > 0 or path.parent != THIRD


def test_a_log_is_read_by_the_columns_that_its_header_names(tmp_path):
    """Here they are reversed, and there is a new one."""
    blocks = blocks_of(THIRD / "switch.rtlog")
    stored, width = stored_columns(blocks), len(blocks[0]["columns"])
    for block in blocks:
        if block["kind"] == "header":
            block["columns"] = ["warmth", *reversed(block["columns"])]
        elif block["kind"] == "rows":
            columns = np.frombuffer(zlib.decompress(block["data"]), "<f8").reshape(width, -1)
            block["data"] = zlib.compress(np.vstack([np.full(block["count"], 21.5), columns[::-1]]).tobytes())
    (tmp_path / "later.rtlog").write_bytes(b"".join(map(pack_block, blocks)))
    later, as_stored = rtcontrol.read_log("later.rtlog"), rtcontrol.read_log(THIRD / "switch.rtlog")
    columns = later.columns()
    assert later.complete and (columns["warmth"] == 21.5).all()
    assert np.array_equal(columns["tau"], as_stored.columns()["tau"])
    for name, values in stored.items():
        assert np.array_equal(columns[name], values, equal_nan=True), name
    shown = [log.header.shown(next(log.blocks(2))[1]) for log in (later, as_stored)]
    assert len(shown[0]) and np.array_equal(*shown, equal_nan=True)
    assert rtcontrol.verify(later).samples == rtcontrol.verify(as_stored).samples > 100


def test_a_stored_rig_file_steers_to_a_stored_table():
    rig, table = rtcontrol.load_rig(FIRST / "rig.toml"), rtcontrol.Table.load(FIRST / "period-2.npz")
    assert rig.parameters == table.parameters == {"zeta": 0.01, "e": 1.26, "a": 0.68, "beta": 28, "omega": 0.85}
    assert np.array_equal(table.states, np.load(FIRST / "period-2.npz")["states"])
    assert cli("run", FIRST / "rig.toml", "--from", "period-5", "--to", FIRST / "period-2.npz", "--lockstep").code == 0


def test_a_rig_file_that_the_second_release_identified_still_switches_its_rig():
    assert rtcontrol.run(SECOND / "identified.toml", "period-2", "period-5", lockstep=True, seed=2).switched


def test_a_rig_file_that_the_third_release_learned_still_switches_its_rig():
    assert rtcontrol.run(THIRD / "learned.toml", "period-1-small", "period-1-large", lockstep=True, seed=7).switched


@pytest.mark.slow
def test_a_model_is_learned_from_a_stored_log():
    found = rtcontrol.identify(THIRD / "learned.toml", THIRD / "identify.rtlog", seed=7)
    assert found.si["natural_frequency_hz"] == pytest.approx(6.25, rel=0.01)

import json
import threading
import time
import tracemalloc
import zlib
from pathlib import Path

import jsonschema
import msgpack
import numpy as np
import pytest
import scipy.io
from mcap.reader import make_reader
from support import cli

import rtcontrol
from rtcontrol.logs import writer
from rtcontrol.logs.blocks import pack_block
from rtcontrol.logs.header import Batch


def blocks_of(path):
    with open(path, "rb") as file:
        return [msgpack.unpackb(payload) for _, _, payload in msgpack.Unpacker(file)]


def rewrite(path, change):
    blocks = blocks_of(path)
    change(blocks)
    Path("changed.rtlog").write_bytes(b"".join(map(pack_block, blocks)))
    return "changed.rtlog"


def test_a_free_run_with_late_and_lost_ticks_replays_bit_for_bit(linked_log):
    log = rtcontrol.read_log(linked_log)
    assert log.summary["late_ticks"] > 0 < log.summary["lost_ticks"]
    assert cli("replay", linked_log, "--verify", "--json").json == {
        "identical": True,
        "samples": log.summary["steps"],
        "complete": True,
        "first_difference": None,
    }


def test_an_altered_command_with_a_good_checksum_is_caught(linked_log):
    def alter(blocks):
        names, block = blocks[0]["columns"], [b for b in blocks if b["kind"] == "rows" and b["count"]][9]
        data = np.frombuffer(zlib.decompress(block["data"])).reshape(len(names), -1).copy()
        data[names.index("command_7"), 3] += 1e-12
        block["data"] = zlib.compress(data.tobytes())
        where.append(data[names.index("index"), 3])

    where = []
    outcome = cli("replay", rewrite(linked_log, alter), "--verify", "--json")
    assert outcome.code == 1 and not outcome.json["identical"]
    assert f"sample {where[0]:.0f}" in outcome.err and "command_7" in outcome.err
    assert cli("replay", "changed.rtlog", "--verify", "--tolerance", "1e-9").code == 0


@pytest.mark.parametrize(
    "change", [("--law", "paper"), ("--set", "channels.amplitude.max_input=0.1"), ("--set", "a=0.69")]
)
def test_other_settings_show_where_they_would_first_differ(linked_log, change):
    outcome = cli("replay", linked_log, "--verify", "--json", *change)
    order = next(event for event in rtcontrol.read_log(linked_log).events if event.get("request") == "order")
    assert outcome.code == 1 and "response is the recorded one" in outcome.err
    assert order["index"] < outcome.json["first_difference"]["index"] < order["outlook"]["index"] + 200


def test_cut_and_damaged_logs_give_no_wrong_sample(linked_log):
    whole, random = Path(linked_log).read_bytes(), np.random.default_rng(0)
    truth = rtcontrol.read_log(linked_log).columns()
    header_end, opened = len(pack_block(blocks_of(linked_log)[0])), 0
    for trial in range(120):
        place = int(random.integers(len(whole) if trial > 9 else header_end))
        damaged = bytearray(whole if trial % 2 else whole[:place])
        if trial % 2:
            damaged[place] ^= int(random.integers(1, 256))
        Path("damaged.rtlog").write_bytes(damaged)
        if len(damaged) < header_end:
            assert cli("export", "damaged.rtlog", "none.csv").code == 2
            continue
        log = rtcontrol.read_log("damaged.rtlog")
        columns = log.columns()
        rows = np.searchsorted(truth["index"], columns["index"])
        assert log.problems and all(np.array_equal(values, truth[name][rows]) for name, values in columns.items())
        assert trial % 2 == 0 or len(rows) >= len(truth["index"]) - writer.MAX_BLOCK_ROWS
        if trial % 15 == 0:
            outcome = cli("replay", "damaged.rtlog", "--verify", "--json")
            assert "is incomplete" in outcome.err and (
                outcome.code == 2 or not (outcome.json["complete"] or outcome.json["first_difference"])
            )
        opened += 1
    assert opened > 100


def test_a_log_never_causes_an_import(linked_log):
    Path("evil.py").write_text("open('ran', 'w')")
    for key in ("model", "plant"):
        log = rewrite(
            linked_log, lambda blocks, key=key: blocks[0]["rig"].update({key: str(Path("evil.py").absolute())})
        )
        assert cli("replay", log, "--verify").code == (2 if key == "model" else 0)
    log = rewrite(linked_log, lambda blocks: blocks[0]["rig"].update(Model="evil.py", Control={"law": "evil.py"}))
    assert cli("replay", log, "--verify").code == 2
    assert not Path("ran").exists()


def test_a_newer_format_asks_for_an_upgrade(linked_log):
    assert "Upgrade" in cli("export", rewrite(linked_log, lambda blocks: blocks[0].update(version=2)), "x.csv").err


def read_mcap(path):
    with open(path, "rb") as file:
        messages = list(make_reader(file, validate_crcs=True).iter_messages())
    for schema, channel, message in messages[::97]:
        assert (schema.encoding, channel.message_encoding) == ("jsonschema", "json")
        jsonschema.validate(json.loads(message.data), json.loads(schema.data))
    assert any(channel.topic == "/events" for _, channel, _ in messages)
    rows = [json.loads(message.data) for _, channel, message in messages if channel.topic == "/samples"]
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


READERS = {
    "csv": lambda path: np.genfromtxt(path, delimiter=",", names=True),
    "npz": np.load,
    "mat": lambda path: scipy.io.loadmat(path, squeeze_me=True),
    "mcap": read_mcap,
}


@pytest.mark.parametrize("suffix", READERS)
def test_each_export_is_read_back_by_its_usual_library(linked_log, suffix):
    columns = rtcontrol.read_log(linked_log).columns()
    assert (
        cli("export", linked_log, f"model.{suffix}").code
        == cli("export", linked_log, f"si.{suffix}", "--units", "si").code
        == 0
    )
    model, si = READERS[suffix](f"model.{suffix}"), READERS[suffix](f"si.{suffix}")
    for name in ("tau", "x", "v", "x_desired", "v_desired", "u", "index", "x_measured"):
        assert np.array_equal(model[name], columns[name])
    assert np.median(np.diff(si["t_s"])) == pytest.approx(1e-3)
    assert np.allclose(si["v_m_per_s"], columns["v"] * 1e-3 * 2 * np.pi * 9.4) and np.allclose(
        si["u_m"], columns["u"] * 1e-3
    )
    assert "already exists" in cli("export", linked_log, f"si.{suffix}").err


def test_verifying_and_exporting_hold_one_block_at_a_time():
    rig = rtcontrol.load_rig("impact", {"control.step": 0.02, "control.watch_periods": 200})
    rtcontrol.run(rig, "period-5", "period-2", log="long.rtlog")
    log = rtcontrol.read_log("long.rtlog")
    assert max(len(rows) for _, rows, _ in log.blocks()) <= writer.MAX_BLOCK_ROWS < log.samples / 15
    cli("replay", "long.rtlog", "--verify")
    tracemalloc.start()
    assert cli("replay", "long.rtlog", "--verify").code == 0
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < log.samples * 8 * len(log.header.columns) / 2


class Disk:
    def __init__(self, file, write):
        self.write, self.fileno, self._file = write, file.fileno, file

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._file.close()


def open_writer(linked_log, write):
    log, said = rtcontrol.read_log(linked_log), []
    writing = writer.LogWriter(Path("new.rtlog"), log.header, list(log.tables.values()), said.append, may_wait=False)
    real = writing._file
    writing._file = Disk(real, lambda data: write(real, data))
    return writing, next(rows for _, rows, _ in log.blocks() if len(rows)), said


def test_a_full_disk_is_reported_once(linked_log):
    def full(file, data):
        raise OSError(28, "No space left on device")

    writing, rows, said = open_writer(linked_log, full)
    writing.put(Batch(0, rows.tobytes(), []))
    writing.close({})
    assert said == [writing.problem] and "No space left" in writing.problem


def test_a_slow_disk_only_slows_a_run_in_lockstep(monkeypatch):
    write_run = writer.LogWriter._write_run
    monkeypatch.setattr(writer, "MAX_QUEUE", 1 << 18)
    monkeypatch.setattr(writer.LogWriter, "_write_run", lambda *arguments: time.sleep(0.1) or write_run(*arguments))
    result = rtcontrol.run("shaker-zmq", "period-5", "period-2", lockstep=True, log="slow.rtlog")
    assert result.switched and not rtcontrol.read_log("slow.rtlog").problems


def test_a_stalled_disk_never_blocks_and_what_it_cost_is_named(linked_log, monkeypatch):
    monkeypatch.setattr(writer, "MAX_QUEUE", 1 << 20)
    awake = threading.Event()
    writing, rows, said = open_writer(linked_log, lambda file, data: awake.wait() and file.write(data))
    for k in range(200):
        writing.put(Batch(k * len(rows), rows.tobytes(), []))
    awake.set()
    writing.close({})
    assert "too slow" in said[0]
    assert rtcontrol.read_log("new.rtlog").problems[0].endswith(f"to {200 * len(rows) - 1} are missing.")

"""The strategy in docs/architecture.md, added as that page says: one file, and its name in LAWS."""

import re
import sys
from pathlib import Path

import numpy as np
import pytest
from support import ROOT

import rtcontrol
from rtcontrol.control import strategies
from rtcontrol.rig.rig import LAWS


@pytest.fixture
def registered(monkeypatch):
    (source,) = re.findall(
        r"```python\n(.*?)```", (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8"), re.S
    )
    Path("damper.py").write_text(source, encoding="utf-8")
    monkeypatch.setattr(strategies, "__path__", [*strategies.__path__, str(Path.cwd())])
    for name in ("control.controller", "control.strategies.base", "runtime.launch", "runtime.replay", "rig.checking"):
        monkeypatch.setattr(f"rtcontrol.{name}.LAWS", (*LAWS, "damper"))
    yield
    sys.modules.pop("rtcontrol.control.strategies.damper", None)


@pytest.mark.parametrize("timing", [rtcontrol.Timing(), rtcontrol.Timing(0, 9)])
def test_a_strategy_with_memory_and_no_model_switches_and_replays(registered, monkeypatch, timing):
    monkeypatch.setattr("rtcontrol.control.setup.make_flow", None)
    monkeypatch.setattr("rtcontrol.plants.simulated.SimulatedPlant.timing", timing)
    rig = rtcontrol.load_rig("impact", {"control.step": 0.02, "control.law": "damper"})
    r = rtcontrol.run(rig, "period-5", "period-2", log="run.rtlog")
    assert r.switched and r.law == "damper" and rtcontrol.verify("run.rtlog").identical
    smooth, inputs = 0.0, [0.0]
    for error in (r.v_desired - r.v)[:500]:  # predicted samples must leave its memory alone
        smooth += 0.5 * (error - smooth)
        inputs.append(np.clip(0.5 * smooth, inputs[-1] - 0.06, inputs[-1] + 0.06))
    assert r.u[:500] == pytest.approx(inputs[1:], abs=1e-12)

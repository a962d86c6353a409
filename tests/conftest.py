import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("RTCONTROL_CACHE", str(Path(__file__).parents[1] / ".pytest_cache" / "rtcontrol"))
os.environ["XDG_STATE_HOME"] = str(Path(os.environ["RTCONTROL_CACHE"]).with_name("state"))  # for the user's key
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["QT_QPA_PLATFORM"] = "offscreen"
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
IN_LOCKSTEP = ("test_commands.py", "test_sweep.py", "test_guards.py", "test_delayed.py", "test_hold.py")


def pytest_runtest_setup(item):
    if item.get_closest_marker("posix") and os.name != "posix":
        pytest.skip("It needs POSIX: signals, pseudo-terminals, ipc:// sockets, fork or the C compilers.")


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def on_one_core(request):
    """In lockstep a controller and its device take turns, which is quickest if both are on one core."""
    worker = os.environ.get("PYTEST_XDIST_WORKER")
    in_lockstep = request.path.parent.name == "procedures" or request.path.name in IN_LOCKSTEP
    if not (worker and in_lockstep and hasattr(os, "sched_setaffinity")) or "[check-" in request.node.name:
        yield
        return
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, {cores[int(worker.removeprefix("gw")) % len(cores)]})
    yield
    os.sched_setaffinity(0, cores)


@pytest.fixture
def processes():
    from support import Processes

    started = Processes()
    yield started
    started.kill_all()


@pytest.fixture(scope="session")
def linked_log(tmp_path_factory):
    """A switch over a lossy link, from a free-running device, so it has late and lost ticks."""
    from support import PATIENT, Processes

    folder, started = tmp_path_factory.mktemp("linked"), Processes()
    try:
        device = started.device(
            "shaker-zmq",
            "tcp://127.0.0.1:*",
            "--loss",
            "0.01",
            "--corrupt",
            "0.01",
            "--jitter-ms",
            "2",
            *PATIENT,
            folder=folder,
        )
        run = started.run(
            "shaker-zmq", device, "--from", "period-5", "--to", "period-2", "--log", folder / "run.rtlog", *PATIENT
        )
        assert run.finish()["switched"]
    finally:
        started.kill_all()
    return folder / "run.rtlog"


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"Nothing may be skipped in CI: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def harness(tmp_path_factory):
    from cores import build_harness

    return build_harness(tmp_path_factory.mktemp("c") / "harness")

import pytest

from rtcontrol import timing


class Clock:
    """Each reading takes a microsecond, and each sleep lasts 50 too many."""

    now = slept = 0.0

    def perf_counter(self):
        self.now += 1e-6
        return self.now

    def sleep(self, seconds):
        self.now += seconds + 50e-6
        self.slept += seconds + 50e-6


@pytest.mark.parametrize(("punctual", "lateness"), [(False, 51e-6), (True, 0.0)])
def test_a_pacer_never_drifts_is_never_early_and_mostly_sleeps(monkeypatch, punctual, lateness):
    monkeypatch.setattr(timing, "time", clock := Clock())
    pacer = timing.Pacer(1e-3, 0.0, punctual)
    for k in range(1, 200):
        assert 0 <= pacer.wait() == pytest.approx(lateness, abs=2e-6)
        assert clock.now == pytest.approx(k * 1e-3 + lateness, abs=2e-6)
    assert clock.slept > 0.875 * clock.now

import pytest

from gpmm_torch.solvers.banded import plan


@pytest.fixture
def force_route(monkeypatch):
    """Assemble by the route named, whatever it costs."""
    plans = plan._Needs.plans

    def force(route):
        monkeypatch.setattr(plan._Needs, "plans", lambda *a: [p for p in plans(*a) if p.route == route])

    return force


@pytest.fixture
def short_runs(monkeypatch):
    """Work through a small problem in pieces, as through a large one."""
    monkeypatch.setattr(plan.Plan, "run_length", lambda *a, **k: 2)
    monkeypatch.setattr("gpmm_torch.solvers.banded.solver._KEPT_RUNS", 1)
    monkeypatch.setattr("gpmm_torch.devices._CHUNK_ELEMENTS", 500)

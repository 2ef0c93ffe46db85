"""The simulation studies: their data, measures and oracle, and the command at a tiny size."""

import importlib
import re
import shutil
import subprocess
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

pytest.importorskip("matplotlib")

ROOT = Path(__file__).resolve().parents[1]
TINY = ("--replications", "1", "--grid-points", "2")


@pytest.fixture(scope="module")
def studies():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(ROOT / "benchmarks")
        names = ("scenarios", "metrics", "oracle", "running", "tables", "figures")
        yield SimpleNamespace(**{n: importlib.import_module(f"studies.{n}") for n in names})


def draw(studies, family, scenario, n=200_000):
    trial = studies.scenarios.Trial(family, scenario, n, 0.6, 0, 0)
    return trial, *studies.scenarios.simulate(trial)


def test_the_mean_surfaces_at_points_worked_by_hand(studies):
    s = studies.scenarios
    assert s.gaussian_mean(0.25, 1, 2) == pytest.approx(0.25 + 2 * (2 + 1.125))
    assert np.log(s.count_mean(1, 0.5, 0.5)) == pytest.approx(3)
    assert np.log(s.count_mean(0, 0.5, 0.5)) == pytest.approx(2.5)
    assert s.heteroscedastic_sd(1, 0.25) == pytest.approx(5 / (1 + 1 / np.e))


def test_the_plan_is_the_papers_grid(studies):
    plan = pd.DataFrame(studies.scenarios.plan_trials(2, 11, 0))
    assert len(plan.drop_duplicates()) == 2 * 9 * 11
    grids = plan.groupby(["family", "n"])["w"].unique().map(list).to_dict()
    tenths = [k / 10 for k in range(11)]
    fifths = [k / 5 for k in range(11)]
    assert grids == {("gaussian", 300): fifths, ("poisson", 300): tenths, ("poisson", 600): tenths}


def test_every_trial_has_its_own_data(studies):
    plan = [trial for seed in (0, 1) for trial in studies.scenarios.plan_trials(2, 2, seed)]
    assert len({studies.scenarios.simulate(trial)[0]["x1"][0] for trial in plan}) == len(plan)


@pytest.mark.parametrize(
    ("scenario", "mean", "square"),
    [("Gaussian", 0, 1), ("Heteroscedastic", 0, 1), ("Mixture", 0.375, 1 + 0.05 * 175 / 3)],
)
def test_gaussian_data_have_the_stated_moments(studies, scenario, mean, square):
    _, data, theta = draw(studies, "gaussian", scenario)
    v = theta - studies.scenarios.gaussian_mean(data.x1, data.x2, 0.6)
    if scenario == "Heteroscedastic":
        v *= (1 + np.exp(-4 * (data.x1 + data.x2 - 1))) / 5
    assert v.mean() == pytest.approx(mean, abs=0.02)
    assert (v**2).mean() == pytest.approx(square, rel=0.04)
    assert stats.kstest(data.sigma2**0.5, stats.uniform(1, 2).cdf).statistic < 0.01
    assert stats.kstest((data.y - theta) / data.sigma2**0.5, stats.norm.cdf).statistic < 0.01


def rate_prior(scenario, eta):
    """Pairs of a weight and a distribution."""
    if scenario == "Log-Normal":
        return [(1, stats.lognorm(0.2, scale=eta))]
    ordinary, outlying = stats.gamma(2 * eta, scale=0.5), stats.gamma(10 * eta, scale=0.5)
    return [(1, ordinary)] if scenario == "Gamma" else [(0.95, ordinary), (0.05, outlying)]


@pytest.mark.parametrize("scenario", ["Log-Normal", "Gamma", "Mixture"])
def test_counts_follow_the_stated_prior(studies, scenario):
    _, data, rate = draw(studies, "poisson", scenario)
    prior = rate_prior(scenario, studies.scenarios.count_mean(data.x1, data.x2, 0.6))
    assert stats.kstest(sum(p * g.cdf(rate) for p, g in prior), "uniform").statistic < 0.005
    assert np.mean((data.y - rate) ** 2 / rate) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("scenario", ["Log-Normal", "Gamma", "Mixture"])
def test_the_count_oracle_is_bayes_rule(studies, scenario):
    trial, data, _ = draw(studies, "poisson", scenario, n=4)
    data["y"] = [3, 12, 30, 45]
    rate = np.linspace(1e-6, 300, 30_001)[:, None]
    prior = rate_prior(scenario, studies.scenarios.count_mean(data.x1, data.x2, 0.6))
    joint = sum(p * g.pdf(rate) for p, g in prior) * stats.poisson.pmf(data.y, rate)
    expected = (rate * joint).sum(axis=0) / joint.sum(axis=0)
    np.testing.assert_allclose(studies.oracle.oracle(trial, data).mean, expected, rtol=1e-5)


@pytest.mark.parametrize("scenario", ["Gaussian", "Mixture", "Heteroscedastic"])
def test_the_gaussian_oracle_is_bayes_rule(studies, scenario):
    trial, data, _ = draw(studies, "gaussian", scenario, n=4)
    data["y"] = [-2.0, 3.0, 7.0, 12.0]
    x1, x2, y, sigma2 = data[["x1", "x2", "y", "sigma2"]].to_numpy().T
    theta = np.linspace(-20, 30, 50_001)[:, None]
    v = theta - studies.scenarios.gaussian_mean(x1, x2, 0.6)
    prior = stats.norm.pdf(v)
    if scenario == "Mixture":
        prior = 0.95 * prior + 0.05 * (stats.norm.cdf(v - 5) - stats.norm.cdf(v - 10)) / 5
    if scenario == "Heteroscedastic":
        prior = stats.norm.pdf(v, scale=studies.scenarios.heteroscedastic_sd(x1, x2))
    joint = prior * stats.norm.pdf(y, theta, sigma2**0.5)
    cdf = integrate.cumulative_trapezoid(joint, axis=0, initial=0) / joint.sum(axis=0)
    answer = studies.oracle.oracle(trial, data)
    np.testing.assert_allclose(answer.mean, (theta * joint).sum(0) / joint.sum(0), atol=1e-4)
    ends = [theta[np.argmax(cdf >= level, axis=0), 0] for level in (0.05, 0.95)]
    np.testing.assert_allclose(answer.interval, ends, atol=2e-3)


def test_the_measures_on_cases_worked_by_hand(studies):
    metrics, estimate, truth = studies.metrics, np.array([2.0, 7.0]), np.array([1.0, 3.0])
    assert metrics.weighted_mse(estimate, truth, np.array([1, 4])) == 2.5
    assert metrics.scaled_mse(estimate, truth) == 2.25
    found = metrics.interval_metrics(np.zeros(3), np.full(3, 2.0), np.array([-1, 1, 2.5]))
    assert found == pytest.approx({"interval_score": 12, "coverage": 1 / 3, "length": 2})


def test_the_raw_estimates_score_as_theory_says(studies):
    trial = studies.scenarios.Trial("gaussian", "Mixture", 50_000, 1.0, 0, 0)
    (row,) = studies.running.run_trial(trial, ["mle"])
    expected = {"weighted_mse": 1, "coverage": 0.9, "length": 4 * stats.norm.ppf(0.95)}
    expected["interval_score"] = 80 * stats.norm.pdf(stats.norm.ppf(0.95))
    assert {name: row[name] for name in expected} == pytest.approx(expected, rel=0.025)


def test_warnings_and_failures_are_counted(studies, monkeypatch):
    def unreliable(trial, data):
        warnings.warn(f"Risk {trial.n}.", stacklevel=1)
        if trial.n == 600:
            raise ValueError("No fit.")
        return studies.metrics.Answer(np.full(trial.n, np.nan if trial.w else 1.0))

    monkeypatch.setattr(studies.running, "oracle", unreliable)
    plan = [trial for trial in studies.scenarios.plan_trials(1, 2, 0) if trial.family == "poisson"]
    rows = [row for trial in plan for row in studies.running.run_trial(trial, ["oracle"])]
    tables = studies.tables.build_tables(pd.DataFrame(rows, columns=studies.running.COLUMNS))
    assert "| oracle | 12 | 12 | 9 |" in tables["trouble"]
    assert "12 × warning: `UserWarning: Risk ….`" in tables["trouble"]
    assert "6 × failure: `ValueError: No fit.`" in tables["trouble"]
    assert "3 × failure: `FloatingPointError" in tables["trouble"]


def test_tables_and_bars_summarise_the_raw_results(studies):
    rows = [
        {**trial._asdict(), "method": method, "weighted_mse": error, "warning": "", "failure": ""}
        for trial in studies.scenarios.plan_trials(5, 2, 0)
        for method, error in [("paper", trial.replication**2), ("mle", 5 + trial.w), ("oracle", 4)]
    ]
    results = pd.DataFrame(rows, columns=studies.running.COLUMNS)
    tables = studies.tables.build_tables(results)
    assert "| Gaussian | – | 6.000 (1.50) | – | – | – | 6.000 (1.50) | 4.000 |" in tables["error"]
    assert "| Gaussian | – | – | – | 1.20 | 0.86 | 1 of 2 |" in tables["standing"]
    panel = studies.figures.build_figure(results, "simulation_gaussian").axes[0]
    assert list(panel.lines[0].get_ydata()) == [6, 6]
    assert list(panel.collections[0].get_segments()[0][:, 1]) == [1, 9]


def command(output, *options):
    script = ROOT / "benchmarks" / "simulations.py"
    line = [sys.executable, "-X", "utf8", script, "--output", output, *options]
    return subprocess.run(line, capture_output=True, encoding="utf-8")


def test_the_command_runs_merges_and_refreshes_the_docs(tmp_path):
    page, raw = tmp_path / "simulations.md", tmp_path / "out" / "simulations.csv.gz"
    shutil.copy(ROOT / "docs" / "simulations.md", page)
    before = page.read_text(encoding="utf-8")
    done = command(raw.parent, *TINY, "--workers", "2", "--docs", tmp_path)
    assert done.returncode == 0, done.stderr
    first, after = pd.read_csv(raw), page.read_text(encoding="utf-8")
    assert first.groupby("family").size().to_dict() == {"gaussian": 6 * 7, "poisson": 12 * 6}
    assert "| anchored | 18 |" in after
    generated = re.compile("<!-- begin.*?<!-- end", re.DOTALL)
    assert generated.sub("", after) == generated.sub("", before)
    figures = {f"figures/{path.name}" for path in (tmp_path / "figures").iterdir()}
    assert figures == set(re.findall(r"figures/\w+\.png", after))

    # Spoil every stored error: a rerun must mend its own method's, and touch no other's.
    first.assign(weighted_mse=-1.0).to_csv(raw, index=False)
    done = command(raw.parent, *TINY, "--workers", "1", "--methods", "anchored")
    assert done.returncode == 0, done.stderr
    expected = first["weighted_mse"].where(first["method"] == "anchored", -1.0)
    pd.testing.assert_frame_equal(pd.read_csv(raw), first.assign(weighted_mse=expected))

    refused = command(raw.parent, *TINY, "--seed", "1", "--methods", "mle")
    assert refused.returncode == 1
    assert "--replications 1 --seed 0 --grid-points 2" in refused.stderr

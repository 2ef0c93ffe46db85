import pytest

from cfmodel._formula.noise import noise_warning
from cfmodel.errors import CfModelWarning

VARIANCE = "sampling variance"


@pytest.mark.parametrize(
    "text",
    [
        *("se", "SE", "lfcSE", "sd", "std_err", "stderr", "std.error", "sebetahat", "`beta se`"),
        *("logFC / t", "abs(b / z)", "abs(log2FoldChange) / abs(stat)", "(b / z).abs()"),
        *("beta / qnorm(p / 2)", "-log(OR) / z.value", "logFC / sqrt(F)", "se * 2", "se / mean"),
        *("sqrt(v)", "np.sqrt(w)", "w**0.5", "w^(1/2)", "sd / sqrt(n)", "1 / sqrt(n - 3)"),
        *("sqrt(p * (1 - p) / n)", "sqrt(se1^2 + se2^2)", "sd * sqrt(1 / n1 + 1 / n2)"),
        *("moe / 1.645", "B19013_001M / 1.645", "(upper - lower) / 3.92", "(ci.ub - ci.lb) / 4"),
        *("(log(hi) - log(lo)) / (2 * 1.96)", "(hi - lo) / 2 / qnorm(0.975)", "pmax(se, 0.01)"),
        *("sqrt(s2.post) * stdev.unscaled", "ifelse(n > 1, sd / sqrt(n), 10)"),
    ],
)
def test_a_standard_error_warns_and_its_cures_do_not(text):
    assert "standard error" in noise_warning(text, VARIANCE)
    for cured in (f"({text})^2", f"np.square({text})", f"({text}) * ({text})", f"I({text})"):
        assert noise_warning(cured, VARIANCE) is None
    assert noise_warning(text, "exposure") is None


@pytest.mark.parametrize(
    "text",
    [
        "d$se",
        'd[["se"]]',
        'd[, "se"]',
        "fit$sigma * fit$stdev.unscaled[, 2]",
        "b / stats::qt(p, 5)",
    ],
)
def test_r_may_send_its_own_text(text):
    assert "standard error" in noise_warning(text, VARIANCE)
    assert noise_warning(f"({text})^2", VARIANCE) is None


@pytest.mark.parametrize(
    "text",
    [
        *("sigma2", "se2", "se_squared", "var", "vi", "noise", "MSE", "1", "sqrt(2)", "0.25 / n"),
        *("sd^2 / n", "s2 / n", "1 / (n - 3)", "p * (1 - p) / t", "1 / t", "v / t", "count / t^2"),
        *("logFC^2 / t^2", "logFC^2 / F", "moe^2 / 1.645^2", "1 / a + 1 / b", "w / 2", "w / 4"),
        *("se^2 + tau", "sd1^2 / n1 + sd2^2 / n2", "sqrt(var1 * var2)", "ifelse(se > 0, se^2, 1)"),
        *("v1 + v2 - 2 * r * sqrt(v1 * v2)", "s2.post * stdev.unscaled^2", "x %*% y", "(", ""),
    ],
)
def test_a_variance_does_not_warn(text):
    assert noise_warning(text, VARIANCE) is None


def test_each_slip_has_its_own_cure(build, frame):
    assert "(income_moe / 1.645)**2" in noise_warning("income_moe", VARIANCE)
    assert "poisson" in noise_warning("expected", VARIANCE)
    assert "Drop the log" in noise_warning("np.log(pop)", "exposure")
    with pytest.warns(CfModelWarning, match=r"write \(sqrt\(v\)\)\*\*2"):
        build("y ~ x | sqrt(v)", frame)

"""Actions are float32, and their rounding must not break a shared limit."""

import nashgym


def test_the_equilibrium_is_played_within_the_shared_limits():
    result = nashgym.evaluate("equilibrium", "shared-limit-v0", 12, baselines=(), max_cycles=1)
    assert result["equilibrium"]["settled"].mean == 1
    assert result["equilibrium"]["relative_nash_conv"].mean < 1e-5

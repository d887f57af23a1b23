"""`nashgym solve`."""

from typing import Annotated

import typer

from nashgym.cli.common import (
    JsonOption,
    ScenarioArgument,
    SeedOption,
    SetOption,
    print_json,
    resolve_scenario,
)


def solve(
    scenario: ScenarioArgument,
    method: Annotated[
        str,
        typer.Option(help="auto, best-response, pda, apda, ptra, gradient, pricing or wmmse."),
    ] = "auto",
    seed: SeedOption = 0,
    schedule: Annotated[str | None, typer.Option(help="sequential or simultaneous.")] = None,
    tol: Annotated[float, typer.Option(help="The bound on relative NashConv.")] = 1e-8,
    max_iterations: int | None = None,
    settings: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Solve one draw of a scenario, and say what the theory guarantees for it.

    The status is 3 if the method did not converge.
    """
    import nashgym

    source = resolve_scenario(scenario, settings)
    game, weights = source.game(seed), source.merit_weights
    merit = nashgym.InterferenceMerit(weights) if method == "ptra" and weights else None
    solution = nashgym.solve(
        game, method, schedule=schedule, merit=merit, tol=tol, max_iterations=max_iterations
    )
    rates, report, profile = game.rates(solution.profile), nashgym.diagnose(game), solution.profile
    if as_json:
        fields = (
            "method",
            "converged",
            "iterations",
            "messages",
            "nash_conv",
            "relative_nash_conv",
        )
        is_complex = profile.dtype.kind == "c"
        print_json(
            {
                "format": "nashgym-solution",
                "version": 1,
                "scenario": source.name,
                "seed": seed,
                **{field: getattr(solution, field) for field in fields},
                "sum_rate": rates.sum(),
                "rates": rates,
                "profile": {"real": profile.real, "imag": profile.imag} if is_complex else profile,
                "diagnosis": report.to_dict(),
            }
        )
    else:
        outcome = "converged" if solution.converged else "did NOT converge"
        print(f"{source.name}, seed {seed}: {game}")
        print(f"{solution.method} {outcome} in {solution.iterations} iterations")
        print(f"sum rate  {rates.sum():.4f} bit")
        print(f"rates     {' '.join(f'{rate:.3f}' for rate in rates)}")
        print(f"NashConv  {solution.nash_conv:.2g} bit, {solution.relative_nash_conv:.2g} relative")
        print(f"messages  {solution.messages}\n\n{report}")
    if not solution.converged:
        raise typer.Exit(3)

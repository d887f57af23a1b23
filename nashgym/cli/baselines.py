"""`nashgym baselines`."""

from nashgym.cli.common import JsonOption, print_json


def baselines(as_json: JsonOption = False) -> None:
    """List the trained policies that are installed, for --policy baseline:NAME."""
    from nashgym.policies.trained.checkpoint import list_baselines

    listed = list_baselines()
    if as_json:
        print_json(listed)
        return
    rows = [["name", "sees", "learner", "reward", "trained", "on", "seeds"]]
    for name, entry in listed.items():
        first, *others = entry["scenarios"]
        scenarios = f"{first} and {len(others)} more" if others else first
        learner = f"{entry['algorithm']}, {entry['network']}"
        facts = (entry["observation"], learner, entry["reward"], entry["training"], scenarios)
        rows.append([name, *facts, str(entry["seeds"])])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip())
    print("\nA name plays training seed 0, and NAME/seed-1 the next. First-try PPO is ppo, mlp.")

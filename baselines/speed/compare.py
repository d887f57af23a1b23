"""Run the speed comparisons, or those named, and print them as Markdown.

python3 run.py speed [NAME ...]
"""

import os
import platform
import sys

# One core for every peer alike. This must precede their imports.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"


def main() -> None:
    import catalogue
    import environments
    import families
    import first_wait
    import graph_policy
    import programs
    import release
    import scaling
    import solvers
    import supervision
    from timing import Row

    from nashgym.checks import one_of

    comparisons = {
        comparison.__name__: comparison
        for comparison in (
            *(release.against_release, release.nothing_slower, release.portable_path),
            *(environments.advised_interface, supervision.supervision),
            *(catalogue.two_threads, programs.first_evaluation, first_wait.first_benchmark),
            *(environments.small_games, environments.large_games, solvers.siso_response),
            *(solvers.many_equilibria, solvers.mimo_response, solvers.one_equilibrium),
            *(programs.share_of_training, programs.two_workers, programs.start_up),
            *(families.own_family, families.drawn_games),
            *(graph_policy.graph_decision, graph_policy.graph_observation),
            *(catalogue.every_scenario, programs.suites, programs.training),
            *(environments.mobile_env_for_context, scaling.growth, scaling.leaks),
        )
    }
    names = [one_of("comparison", name, comparisons) for name in sys.argv[1:] or comparisons]
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    print("| Work | nashgym | Against | Its time | Result | Target |\n" + "| --- " * 6 + "|")
    remarks = []
    for name in names:
        for entry in comparisons[name]():
            if isinstance(entry, Row):
                print(f"| {' | '.join(entry[:-1])}{'' if entry.met else ', missed'} |", flush=True)
            else:
                remarks.append(entry)
    for remark in remarks:
        print(f"\n{remark}")


if __name__ == "__main__":
    main()

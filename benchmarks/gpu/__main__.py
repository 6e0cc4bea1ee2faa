"""`python -m benchmarks.gpu [JOB ...]` reports on the named jobs, or on all of them."""

import argparse

from benchmarks.gpu import budget, environment


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB")
    parser.add_argument("--card", choices=["H100", "A100"], help="only this one")
    quick = parser.add_mutually_exclusive_group()
    quick.add_argument("--check", action="store_true", help="fail if host waits exceed the budget")
    quick.add_argument("--write-budget", action="store_true", help="store them as the budget")
    given = parser.parse_args()
    budgeted = given.check or given.write_budget
    if budgeted and (given.card or set(given.jobs) - set(budget.JOBS)):
        parser.error(f"The budget is for {' and '.join(budget.JOBS)}, on the H100.")
    if not environment.has_wheels():
        print("Skipped: XLA's GPU compiler has wheels only for Linux with glibc, on x86-64 or ARM.")
        raise SystemExit(0 if given.check else 1)
    environment.activate()

    from benchmarks.gpu import cards, jobs, report  # these import JAX

    if unknown := set(given.jobs) - set(jobs.JOBS):
        parser.error(f"No job named {', '.join(unknown)}. Choose from {', '.join(jobs.JOBS)}.")
    names = given.jobs or (budget.JOBS if budgeted else jobs.JOBS)
    chosen = ["H100"] if budgeted else [given.card] if given.card else cards.CARDS
    found = {
        name: {"loops and branches that wait": len(call.control_flow), "host waits": call.waits}
        for name, call in report.run(names, [cards.CARDS[x] for x in chosen], simulated=budgeted)
    }
    if "H100" in chosen:
        print(
            f"\nThe H100's HLO, and each job's loops and slowest kernels, are in {report.FOLDER}."
        )
    if given.write_budget:
        budget.write(found)
    elif given.check and (excesses := budget.excesses(found)):
        raise SystemExit("\n".join([*excesses, "If that is intended, run make gpu-budget."]))


if __name__ == "__main__":
    main()

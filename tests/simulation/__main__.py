"""The seeded simulation: `python -m tests.simulation --seeds 1000`, and `--seed N` to replay one with a trace."""

import argparse
import logging
import sys
import time
from functools import partial

from tests.simulation.runner import marks_for, plan_for, run, run_seeds, unreached


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m tests.simulation", description=__doc__)
    parser.add_argument("--seed", type=int, help="replay this seed, and print all that happens")
    parser.add_argument("--seeds", type=int, default=1000, help="how many to run")
    parser.add_argument("--first", type=int, default=0, help="the first of them")
    options = parser.parse_args()
    logging.disable()  # The journal's reader reports the damage that is done to it.
    if options.seed is not None:
        plan = plan_for(options.seed)
        print({**vars(plan), "feed": plan.feed.name})
        run(plan, print)
        return 0
    started_s = time.process_time()
    failures, marks = run_seeds(range(options.first, options.first + options.seeds), partial(print, flush=True))
    for mark in marks_for(options.first):
        print(f"{marks[mark]:7} {mark}")
    print(f"{options.seeds} seeds, {len(failures)} failed, in {time.process_time() - started_s:.0f} s of CPU")
    if missed := unreached(marks, options.first):
        print("never reached:", ", ".join(missed))
    return 1 if failures or missed else 0


if __name__ == "__main__":
    sys.exit(main())

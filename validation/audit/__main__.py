"""Audit the general engine on random models, against oracles that share no code with it."""

import argparse
import os
import sys
import time

from validation.audit import families, report, runner
from validation.audit.judge import Outcome


def _task(text):
    family, _, index = text.partition(":")
    if family not in families.FAMILIES or not index.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a FAMILY:INDEX such as wells:3")
    return family, int(index)


def _positive(text):
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be 1 or more")
    return int(text)


def _arguments():
    parser = argparse.ArgumentParser(prog="python -m validation.audit", description=__doc__)
    add = parser.add_argument
    add("--models", type=_positive, metavar="N", help="default: the chosen families' part of 5000")
    add("--quick", action="store_true", help="about 200 models, with each kind in each family")
    add("--seed", type=int, default=0, metavar="S")
    names = list(families.FAMILIES)
    add("--family", nargs="+", action="extend", choices=names, metavar="NAME", help=" ".join(names))
    add("--only", nargs="+", action="extend", type=_task, metavar="FAMILY:INDEX")
    add("--jobs", type=_positive, default=min(os.cpu_count() or 1, 4), metavar="J")
    add("--limit", type=_positive, default=60, metavar="SECONDS", help="for each model; default 60")
    return parser.parse_args()


def main():
    args = _arguments()
    tasks = args.only or families.plan(args.family, args.models, args.quick)
    # Workers inherit these. Threads that fight for cores would make the time limit erratic.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    least = Outcome.RIGHT if args.only else Outcome.WARNED
    began, records = time.monotonic(), []
    for record in runner.run(tasks, args.seed, args.jobs, args.limit):
        records.append(record)
        if record.worst.outcome >= least:
            print(report.entry(record, least), flush=True)
    print(f"\n{report.table(records, dict.fromkeys(family for family, _ in tasks))}\n")
    slowest = sorted(records, key=lambda record: -record.seconds)[:5]
    print("Slowest:", ", ".join(f"{r.family}:{r.index} {r.seconds:.1f} s" for r in slowest))
    passed, sentence = report.conclusion(records)
    print(f"{sentence} Seed {args.seed}, {time.monotonic() - began:.0f} s.")
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())

"""`python -m tests.laws [COUNT [FIRST]]` tries the laws on so many random studies, and lists each breach."""

import sys
import traceback

import loky
import threadpoolctl

from tests.laws.laws import breaches
from tests.laws.studies import random_keys


def report(number):
    try:
        with threadpoolctl.threadpool_limits(1):
            found = breaches(number)
    except Exception:
        found = [traceback.format_exc()]
    return "\n  ".join([f"study {number}: {random_keys(number)}", *found]) if found else None


def main(count=2000, first=0):
    broken = 0
    for done, text in enumerate(loky.get_reusable_executor().map(report, range(first, first + count)), 1):
        broken += text is not None
        if text or done % 100 == 0 or done == count:
            print(text or f"{done} studies, {broken} with a breach", flush=True)
    return int(broken > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))

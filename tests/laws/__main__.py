"""`python -m tests.laws [COUNT [FIRST]]` tries the laws on so many random studies, and lists each breach."""

import collections
import sys
import traceback

import loky
import threadpoolctl

from tests.laws.laws import LAWS, trial
from tests.laws.studies import random_keys


def report(number):
    """The laws that applied, and a text if any was broken."""
    try:
        with threadpoolctl.threadpool_limits(1):
            applied, found = trial(number, thorough=True)
    except Exception:
        applied, found = set(), [traceback.format_exc()]
    return applied, "\n  ".join([f"study {number}: {random_keys(number)}", *found]) if found else None


def main(count=2000, first=0):
    broken = 0
    tried = collections.Counter()
    reports = loky.get_reusable_executor().map(report, range(first, first + count))
    for done, (applied, text) in enumerate(reports, 1):
        broken += text is not None
        tried.update(applied)
        if text:
            print(text, flush=True)
        if done % 100 == 0 or done == count:
            print(f"{done} studies, {broken} with a breach", flush=True)
    print("\n".join(f"{law.__name__} applied to {tried[law.__name__]}" for law in LAWS))
    return int(broken > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))

"""Run the register on fresh seeds: `python -m validation.approximations [minutes] [names...]`."""

import secrets
import sys
import time

from validation.approximations import REGISTER


def explore(minutes: float, names: list[str]) -> int:
    """Share the time among the entries whose names hold one of `names`; count the broken ones."""
    entries = [e for e in REGISTER if any(name in e.name for name in names or [""])]
    if not entries:
        raise SystemExit(f"no entry of the register is named like {' or '.join(names)}")
    broken = 0
    for entry in entries:
        end, warned = time.monotonic() + 60 * minutes / len(entries), 0
        errors: list[float] = []
        try:
            while not (errors or warned) or time.monotonic() < end:
                outcome = entry.check(secrets.randbits(32), 2 * entry.examples)
                errors, warned = errors + outcome.errors, warned + outcome.warned
        except AssertionError as failure:
            broken += 1
            print(f"BROKEN {failure}", flush=True)
        else:
            worst = f"worst {max(errors, default=0):.2g} of {entry.bound:g}"
            print(f"{entry.name}: {len(errors)} cases, {worst}; {warned} more warned", flush=True)
    return broken


if __name__ == "__main__":
    sys.exit(explore(float(sys.argv[1]) if sys.argv[1:] else 5, sys.argv[2:]))

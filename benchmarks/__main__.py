"""Run benchmarks and print one Markdown table.

`python -m benchmarks` runs every module in `speed/`. Arguments pick others:
`accuracy`, `speed.gibbs`, or one function, `speed.gibbs:bench_lattice`.
"""

import importlib
import os
import platform
import sys
from importlib.metadata import version
from pathlib import Path

from benchmarks.harness import in_fresh_process, rows_of


def machine():
    processor = platform.processor()
    details = Path("/proc/cpuinfo")
    if details.exists() and "model name" in details.read_text():
        processor = details.read_text().split("model name")[1].splitlines()[0].strip("\t: ")
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "numba"))
    return (
        f"{processor}, {os.cpu_count()} cores, {memory:.0f} GiB, {platform.system()}; "
        f"Python {platform.python_version()}, {libraries}"
    )


def selected(pattern):
    """The `(module, function)` names that one argument stands for."""
    name, _, function = pattern.partition(":")
    folder = Path(__file__).parent / name
    modules = [f"{name}.{path.stem}" for path in sorted(folder.glob("[a-z]*.py"))] or [name]
    for module in modules:
        for member in vars(importlib.import_module(f"benchmarks.{module}")):
            if member.startswith("bench_") and function in ("", member):
                yield f"benchmarks.{module}", member


def target(row):
    bounds = (("at least", row.at_least), ("at most", row.at_most))
    return ", ".join(f"{words} {bound:g}" for words, bound in bounds if bound is not None)


def main(patterns):
    print(machine(), end="\n\n")
    print("| job | measure | value | target | met | detail | peak GB |\n" + "|---" * 7 + "|")
    missed = False
    for pattern in patterns:
        for module, function in selected(pattern):
            rows, peak = in_fresh_process(rows_of, module, function)
            for row in rows:
                missed |= not row.met
                verdict = ("yes" if row.met else "**no**") if target(row) else ""
                cells = (row.job, row.measure, f"{row.value:.3g}", target(row), verdict, row.detail)
                print("|", " | ".join(cells), f"| {peak / 1e9:.1f} |", flush=True)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:] or ["speed"]))

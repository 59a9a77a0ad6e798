"""Thousands of runs: Vecchia's approximation beside the exact model, as n grows, and beside two peers.

    python -m benchmarks.scale [exact] [growth] [peers] [--table FILE INPUTS]

Each row is a fit and 1,000 predictions with variances, in a process of its own.
"""

import argparse

from benchmarks.measures import print_header
from benchmarks.scale.rows import PEERS, PROBLEMS, row, whole_table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["exact", "growth", "peers"], help="the default is all three")
    parser.add_argument("--table", nargs=2, metavar=("FILE", "INPUTS"), help="a CSV file, its output after its inputs")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - {"exact", "growth", "peers"}:
        parser.error(f"There is no part {unknown.pop()}. Choose from exact, growth and peers.")
    print_header("Function", "n", "Model", "RMSE", "CRPS", "Coverage", "Seconds", "Peak GB")
    for name in ("GPModel", "SHPModel"):
        for problem in PROBLEMS if "exact" in arguments.parts else ():
            for runs, neighbours in ((1_000, None), (1_000, 300), (2_000, None), (2_000, 300)):
                row(problem, runs, name, neighbours=neighbours)
        for runs in (1_000, 10_000, 50_000) if "growth" in arguments.parts else ():
            row("borehole", runs, name, neighbours=300)
    for problem in PROBLEMS if "peers" in arguments.parts else ():
        for name in ("GPModel", "SHPModel", *PEERS):
            row(problem, 10_000, name)
    if arguments.table:
        whole_table(arguments.table[0], int(arguments.table[1]))


if __name__ == "__main__":
    main()

"""Time beside the peers: a fit and 1,000 predictions with variances, for each member of a batch of 32.

    python -m benchmarks.speed --threads 1
    python -m benchmarks.speed --single     # one emulator, and its predictions

Run it on an otherwise idle machine. Each time is the best of a few, after a first call that is not timed.
"""

import argparse
import os
import sys

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--threads", type=int, default=1, help="for every library")
    parser.add_argument("--device", default="cpu", help="for torchshp and BoTorch")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--no-deep-gp", action="store_true", help="leave out dgpsi, which takes most of the time")
    parser.add_argument("--single", action="store_true", help="time one emulator, and not batches")
    arguments = parser.parse_args()
    for pool in ("OMP", "MKL", "OPENBLAS", "NUMBA"):  # Libraries read these as they load.
        os.environ[f"{pool}_NUM_THREADS"] = str(arguments.threads)
    from benchmarks.speed import single, timings

    print(f"{arguments.threads} threads, on {arguments.device}", file=sys.stderr)
    if arguments.single:
        single.report(arguments.repeats)
    else:
        timings.report(arguments.device, arguments.repeats, not arguments.no_deep_gp)

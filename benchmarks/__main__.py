"""Run the benchmarks named on the command line, or all. A missed target is reported with a profile."""

import cProfile
import pstats
import sys

from threadpoolctl import threadpool_limits

from benchmarks import filtering, fitting, scaling, simulation, transitions, unknowns
from ietdmfc.base.exceptions import suggest

BENCHMARKS = {
    benchmark.__name__: benchmark
    for benchmark in (
        fitting.fit,
        fitting.box,
        filtering.own_times,
        filtering.sensor,
        filtering.filter_scaling,
        unknowns.oscillator,
        transitions.transitions,
        simulation.loop,
        simulation.held_loop,
        simulation.gate,
        simulation.large,
        simulation.coverage,
        fitting.posterior,
        scaling.start,
        simulation.memory,
        scaling.scaling,
        scaling.dimensions,
        scaling.reading,
    )
}


def main(names: list[str]) -> int:
    for name in set(names) - set(BENCHMARKS):
        raise SystemExit(f"There is no benchmark {name!r}. {suggest(name, BENCHMARKS)}")
    missed = []
    # Every peer runs on one core, so we do too.
    with threadpool_limits(1):
        for name in names or BENCHMARKS:
            for row in BENCHMARKS[name]():
                print(row, flush=True)
                missed += [name] * row.missed
        for name in dict.fromkeys(missed):
            print(f"\nProfile of {name}, which missed a target:")
            with cProfile.Profile() as profile:
                list(BENCHMARKS[name]())
            pstats.Stats(profile).sort_stats("tottime").print_stats(
                "ietdmfc|dynamics|estimation|controller", 12
            )
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))

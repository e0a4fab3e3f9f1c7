"""Runs each workload with each prefetcher at each local share, and keeps the outcomes."""

import argparse
import math
import sys
from collections import defaultdict

from report import Bounds, median
from rig import MIB, Rig
from suite import WORKLOADS, Outcome, Workload, run

ONLINE = ("auto", "trend", "stride", "readahead", "next", "none")
PREFETCHERS = ("tape", *ONLINE)
SLOWEST = ("next", "none")
SHARES = (20, 50, 100)
TARGET_SHARE = 20
SEED, RECORDING_SEED = 1, 2
# Whose tape each of these follows. The first pair have allocations of the same size.
FOREIGN = {"stride10": "sequential", "mvmul": "sequential", "pagerank": "dot_prod"}
SMALLEST_LOCAL = 16 * MIB
# The runs that every target is about may take this many times a baseline's limit.
PATIENCE = 3
# A short run is repeated, and its median kept, until the runs have taken this many seconds.
STEADY_SECONDS, MOST_REPEATS = 1.2, 5


class Trials:
    """Outcomes by workload, by prefetcher, `native` or `record`, and by share: one a round."""

    def __init__(self, rig: Rig, args: argparse.Namespace) -> None:
        self.rig, self.args = rig, args
        self.outcomes: dict[tuple[str, str, int], list[Outcome]] = defaultdict(list)

    def of(self, name: str, how: str, share: int = TARGET_SHARE) -> list[Outcome]:
        return self.outcomes.get((name, how, 100 if how == "native" else share), [])

    def figure(self, key: str, name: str, how: str, share: int = TARGET_SHARE) -> Bounds:
        return median([outcome.bounds(key) for outcome in self.of(name, how, share)])

    def size(self, workload: Workload) -> int:
        return workload.paper_size if self.args.paper_sizes else workload.quick_size

    def limit(self, workload: Workload, how: str) -> float:
        if self.args.time_limit:
            return float(self.args.time_limit)
        if self.args.paper_sizes:
            return math.inf
        patience = {"auto": PATIENCE, "tape": PATIENCE, "foreign": PATIENCE, "record": 3 * PATIENCE}
        return workload.limit * patience.get(how, 1)

    def measure(self) -> None:
        for name in self.args.workloads:
            for turn in range(self.args.rounds):
                self.round(WORKLOADS[name], turn)

    def keep(self, workload: Workload, how: str, share: int, outcome: Outcome) -> None:
        self.outcomes[workload.name, how, share].append(outcome)
        result = "FAILED" if outcome.failed else outcome.bounds("seconds").text("{:.2f} s")
        print(f"{workload.name}, {how}, {share}%: {result}", file=sys.stderr)

    def round(self, workload: Workload, turn: int) -> None:
        native = run(self.rig, workload, self.size(workload), SEED)
        self.keep(workload, "native", 100, native)
        if native.failed:
            return
        prefetchers = list(self.args.prefetchers)
        if workload.name == "matmul_quiet":  # Only there to compare with matmul_noisy.
            prefetchers = [how for how in prefetchers if how in ("auto", "tape")]
        if "tape" in prefetchers and not self.record(workload, native):
            prefetchers.remove("tape")
        if "tape" in prefetchers and workload.name in FOREIGN and TARGET_SHARE in self.args.shares:
            self.record_foreign(workload)
            prefetchers.insert(0, "foreign")
        if turn % 2:  # Runs differ with what ran before them, so no prefetcher is always first.
            prefetchers.reverse()
        for share in self.args.shares:
            if share == 100:
                shared = self.paged(workload, native, "auto", share)
                if shared.figures.get("pages_evicted") == 0:
                    self.keep(workload, "auto", share, shared)
                    for how in set(prefetchers) - {"auto", "foreign"}:
                        self.outcomes[workload.name, how, share].append(shared)
                    continue
            for how in prefetchers:
                if how == "foreign" and share != TARGET_SHARE:
                    continue
                if share == TARGET_SHARE or how not in SLOWEST or self.args.every_share:
                    self.keep(workload, how, share, self.paged(workload, native, how, share))

    def record(self, workload: Workload, native: Outcome) -> bool:
        """One recording serves every share."""
        tape = self.rig.scratch / "tape"
        tape.unlink(missing_ok=True)
        outcome = run(self.rig, workload, self.size(workload), RECORDING_SEED,
                      ["--local", local_bytes(native, TARGET_SHARE), "--record", tape],
                      self.limit(workload, "record"))
        if tape.exists():
            outcome.figures["tape_bytes"] = tape.stat().st_size
        elif not outcome.cut_short:
            outcome.failed = True
        self.keep(workload, "record", TARGET_SHARE, outcome)
        return tape.exists()

    def record_foreign(self, workload: Workload) -> None:
        """Makes the tape of another program, for this one to follow."""
        other = WORKLOADS[FOREIGN[workload.name]]
        run(self.rig, other, self.size(other), RECORDING_SEED,
            ["--local", SMALLEST_LOCAL, "--record", self.rig.scratch / "foreign"])

    def paged(self, workload: Workload, native: Outcome, how: str, share: int) -> Outcome:
        runs: list[Outcome] = []
        while len(runs) < MOST_REPEATS and sum(o.figures["wall"] for o in runs) < STEADY_SECONDS:
            runs.append(self.paged_once(workload, native, how, share))
            if runs[-1].failed or runs[-1].cut_short or share == 100:
                return runs[-1]
        return sorted(runs, key=lambda outcome: outcome.figures["seconds"])[len(runs) // 2]

    def paged_once(self, workload: Workload, native: Outcome, how: str, share: int) -> Outcome:
        choice = {"tape": ["--tape", self.rig.scratch / "tape"],
                  "foreign": ["--tape", self.rig.scratch / "foreign", "--log-level", "error"],
                  }.get(how, ["--prefetch", how])
        outcome = run(self.rig, workload, self.size(workload), SEED,
                      ["--local", local_bytes(native, share), *choice], self.limit(workload, how))
        expected = native.figures["checksum"]
        if outcome.figures.get("checksum", expected) != expected:
            print(f"bench: {workload.name}'s checksum is not the native run's", file=sys.stderr)
            outcome.failed = True
        return outcome


def local_bytes(native: Outcome, share: int) -> int:
    peak = native.figures["peak_bytes"]
    if share == 100:
        # The budget also holds the runtime's buffers, and reclaim starts before it is full.
        return int(1.1 * peak) + 32 * MIB
    return max(int(peak * share / 100), SMALLEST_LOCAL)

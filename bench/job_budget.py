"""Jobs of several processes under one `--memory`."""

import argparse
import contextlib
import json
import os
import re
import signal
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from report import spread, table, verdict
from rig import MIB, Rig, clean_environment, progress

PROGRAMS = Path(__file__).resolve().parent / "workloads/budget_jobs.py"
SAMPLE_SECONDS = 0.02
Process = subprocess.Popen[str]


def script(*arguments: object) -> list[object]:
    return [sys.executable, "-B", PROGRAMS, *arguments]


def under(rig: Rig, mebibytes: int | None) -> list[object]:
    budget = [] if mebibytes is None else ["--memory", f"{mebibytes}M"]
    return [rig.build / "bin/farmem", "run", *budget, "--store", rig.store, "--"]


@contextlib.contextmanager
def started(rig: Rig, command: Sequence[object]) -> Iterator[Process]:
    words = [str(word) for word in command]
    with progress(words), subprocess.Popen(
            words, cwd=rig.scratch, env=clean_environment(), stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE, text=True, start_new_session=True) as process:
        try:
            yield process
        finally:
            if process.returncode is None:
                os.killpg(process.pid, signal.SIGKILL)


def output_of(process: Process) -> str:
    output = process.communicate()[0]
    if process.returncode != 0:
        raise OSError(f"{process.args!r} ended with status {process.returncode}")
    return output


def job_bytes(session: int) -> int:
    """The summed PSS of its anonymous memory."""
    def sample(pids: Sequence[int]) -> int:
        total = 0
        for pid in pids:
            with contextlib.suppress(OSError):
                text = Path(f"/proc/{pid}/smaps_rollup").read_text()
                total += sum(int(kib) << 10 for kib in re.findall(r"Pss_Anon: +(\d+)", text))
        return total

    pids = []
    for name in filter(str.isdigit, os.listdir("/proc")):
        with contextlib.suppress(OSError):
            if os.getsid(int(name)) == session:
                pids.append(int(name))
    # One pass can count a page twice, if a process that shares it ends meanwhile.
    return min(sample(pids), sample(pids))


def watched(rig: Rig, command: Sequence[object]) -> tuple[str, float, float]:
    """Its output, its peak in MiB, and its seconds."""
    start, peak = time.monotonic(), 0
    with started(rig, command) as process:
        while process.poll() is None:
            peak = max(peak, job_bytes(process.pid))
            time.sleep(SAMPLE_SECONDS)
        return output_of(process), peak / MIB, time.monotonic() - start


def bounded_rows(rig: Rig, rounds: int) -> Iterator[list[str]]:
    subprocess.run([str(word) for word in script("prepare")], cwd=rig.scratch, check=True)
    jobs: list[tuple[str, int, list[object]]] = [
        ("A pool of four workers", 256, script("pool")),
        ("A pipeline of two stages", 128,
         ["sh", "-c", '"$@" produce | "$@" reverse | cksum', "sh", *script()]),
        ("`make -j8`", 384, ["sh", "-c", "make -sB -j8 && cat unit*.s | cksum"]),
        ("Redis, written to while it saves", 128, script("redis")),
        ("Static arrays", 120, ["./arrays"])]
    for title, budget, command in jobs:
        native_peaks, peaks, times = [], [], []
        for _ in range(rounds):
            expected, native_peak, native_seconds = watched(rig, command)
            output, peak, seconds = watched(rig, under(rig, budget) + command)
            if output != expected:
                raise OSError(f"{title}: the result differs from the native one")
            native_peaks.append(native_peak)
            peaks.append(peak)
            times.append(seconds / native_seconds)
        yield [title, f"{statistics.median(native_peaks):.0f}", str(budget), spread(peaks),
               spread(times),
               verdict("at most 10% over", statistics.median(peaks) <= 1.1 * budget)]


def busy_seconds(rig: Rig, idle: int) -> float:
    with started(rig, under(rig, 384) + script("beside_idle", idle)) as process:
        return float(json.loads(output_of(process))["seconds"])


def seconds_to_halve(rig: Rig) -> float:
    with started(rig, under(rig, 512) + script("sweep_for_ever")) as process:
        assert process.stdout is not None
        process.stdout.readline()
        start = time.monotonic()
        subprocess.run([rig.build / "bin/farmem", "set", str(process.pid), "--memory", "256M"],
                       check=True)
        while job_bytes(process.pid) > 256 * MIB and time.monotonic() < start + 30:
            time.sleep(SAMPLE_SECONDS)
        return time.monotonic() - start


def whole_seconds(rig: Rig, command: Sequence[object]) -> float:
    start = time.monotonic()
    with started(rig, command) as process:
        output_of(process)
    return time.monotonic() - start


def timed_rows(rig: Rig, rounds: int) -> Iterator[list[str]]:
    def row(title: str, goal: float, values: Sequence[float]) -> list[str]:
        met = statistics.median(values) <= goal
        return [title, spread(values), verdict(f"at most {goal}", met)]

    def ratios(top: Callable[[], float], bottom: Callable[[], float]) -> list[float]:
        return [top() / bottom() if turn % 2 else 1 / bottom() * top() for turn in range(rounds)]

    def against_native(budget: int | None, command: list[object]) -> list[float]:
        return ratios(lambda: whole_seconds(rig, under(rig, budget) + command),
                      lambda: whole_seconds(rig, command))

    yield row("A busy process beside three idle ones, of its time alone", 1.2,
              ratios(lambda: busy_seconds(rig, 3), lambda: busy_seconds(rig, 0)))
    yield row("Seconds to meet a budget that is cut from 512M to 256M", 1,
              [seconds_to_halve(rig) for _ in range(rounds)])
    short: list[object] = ["sh", "-c", "for i in $(seq 200); do gzip -1 <part | cksum; done"]
    for name, budget in [("`--memory 2G`", 2048), ("no option", None)]:
        yield row(f"The pool with {name}, of native", 1.03, against_native(budget, script("pool")))
        yield row(f"200 short pipelines with {name}, of native", 1.03,
                  against_native(budget, short))


def job(rig: Rig, args: argparse.Namespace) -> None:
    table("Whole jobs under `--memory`: summed PSS of anonymous memory, in MiB",
          ["Job", "Native peak", "Budget", "Peak", "Time, of native", "Goal"],
          bounded_rows(rig, args.rounds))
    table("Sharing and changing a budget", ["What", "Figure", "Goal"], timed_rows(rig, args.rounds))

"""Tables that set farmem against the machine: its disk, a distant store, and no paging at all."""

import argparse
import getpass
import json
import os
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from report import compared, in_turn, table
from rig import MIB, Figures, Rig, clean_environment, distant, local_bytes, measure

SIZE = 512 * MIB
CACHE_KEYS = 200_000
STARTS = 200


def under_farmem(rig: Rig, local: float, store: str = "") -> list[object]:
    return [rig.build / "bin/farmem", "run", "--local", int(local), "--store", store or rig.store,
            "--"]


def disk(rig: Rig, args: argparse.Namespace) -> None:
    def fio(directory: str) -> Figures:
        said = subprocess.run(
            ["fio", "--name=limit", f"--directory={directory}", f"--size={SIZE}", "--rw=read",
             "--bs=2M", "--direct=1", "--ioengine=io_uring", "--iodepth=8", "--loops=5",
             "--output-format=json"], check=True, stdout=subprocess.PIPE,
            env=os.environ | {"GLIBC_TUNABLES": "glibc.malloc.hugetlb=1"}).stdout  # As ours are.
        return {"rate": json.loads(said)["jobs"][0]["read"]["bw_bytes"] / MIB}

    def paged(directory: str) -> Figures:
        return {"rate": 4096e6 / MIB / rig.paged(SIZE, "read", store=f"file:{directory}")["read"]}

    with tempfile.TemporaryDirectory(dir="/var/tmp") as directory:
        pairs = in_turn(args.rounds, lambda: paged(directory), lambda: fio(directory))
    table("`file:`, 512 MiB at 20% local", ["Measure", "farmem", "fio", "Ratio", "Goal"],
          [compared("Sequential read, MiB/s", pairs, "rate", "at least 0.8", lambda it: it >= 0.8)])


def latency(rig: Rig, args: argparse.Namespace) -> None:
    def crowd(threads: int, store: str = "") -> Figures:
        return measure(*under_farmem(rig, local_bytes(SIZE), store), rig.program("crowd"), threads)

    runs = [crowd(1) for _ in range(args.rounds)]
    p99, p999 = ([({"us": it[key]}, {"us": it["p50"]}) for it in runs] for key in ("p99", "p999"))
    rows = [compared("A miss, us: p99, and the median", p99, "us", "under 3", lambda it: it < 3),
            compared("A miss, us: p99.9, and the median", p999, "us")]
    if rig.store.startswith("tcp://127.0.0.1:"):
        with distant(rig, rig.store, microseconds=1000) as far:
            pairs = in_turn(args.rounds, lambda: crowd(8, far), lambda: crowd(1, far))
        rows.append(compared("Reads a second, 1 ms from the store: 8 threads, and one", pairs,
                             "rate", "at least 6", lambda it: it >= 6))
    table("Random reads, 512 MiB at 20% local", ["Measure", "First", "Second", "Ratio", "Goal"],
          rows)


def serve_cache(rig: Rig, wrapper: list[object]) -> Figures:
    with socket.create_server(("127.0.0.1", 0)) as spare:
        port = spare.getsockname()[1]
    # The hash table is sized ahead, or its growth would run on into the measurement.
    command = [*wrapper, "memcached", "--user", getpass.getuser(), "--listen", "127.0.0.1",
               "--port", port, "--threads", 1, "--memory-limit", 1024, "--extended", "hashpower=20"]
    with subprocess.Popen([str(word) for word in command], env=clean_environment()) as server:
        try:
            while server.poll() is None:
                with socket.socket() as probe:
                    if probe.connect_ex(("127.0.0.1", port)) == 0:
                        break
                time.sleep(0.01)
            figures = measure(rig.program("cache_client"), port, CACHE_KEYS)
            status = Path(f"/proc/{server.pid}/status").read_text()
            return figures | {"peak_bytes": int(status.split("VmHWM:")[1].split()[0]) << 10}
        finally:
            server.kill()


def cache(rig: Rig, args: argparse.Namespace) -> None:
    pairs = []
    for _ in range(args.rounds):
        native = serve_cache(rig, [])
        pairs.append((serve_cache(rig, under_farmem(rig, native["peak_bytes"] / 2)), native))
    table(f"memcached: {CACHE_KEYS:,} values of 1 KiB, Zipf 0.99, one unpipelined client",
          ["Measure", "50% local", "Native", "Ratio", "Goal"],
          [compared("Requests a second", pairs, "rate", "at least 0.75", lambda it: it >= 0.75)])


def start_up(*command: object) -> Figures:
    words, env, times = [str(word) for word in command], clean_environment(), []
    for _ in range(STARTS):
        start = time.perf_counter()
        if os.waitpid(os.posix_spawn(words[0], words, env), 0)[1] != 0:
            raise OSError(f"{words[0]} failed")
        times.append(time.perf_counter() - start)
    return {"ms": 1000 * statistics.median(times)}


def fits(rig: Rig, args: argparse.Namespace) -> None:
    def whole(*command: object) -> Figures:
        start = time.perf_counter()
        return measure(*command) | {"seconds": time.perf_counter() - start}

    farmem = [rig.build / "bin/farmem", "run", "--"]
    programs: dict[str, list[object]] = {
        "PageRank": [rig.program("workloads/plain_workloads"), "pagerank", 2_000_000, 1],
        "A Python dictionary of strings": [
            sys.executable, "-c", "sorted({str(i * i): [i] for i in range(2000000)})"],
        "SQLite in memory": [
            sys.executable, "-c",
            "import sqlite3; sqlite3.connect(':memory:').executescript('create table t(a primary "
            "key); with n(i) as (select 1 union all select i + 1 from n where i < 700000) insert "
            "into t select hex(i * 2654435761 % 1000003) from n')"]}
    rows = [compared(f"{name}, s", in_turn(args.rounds, lambda: whole(*farmem, *command),
                                           lambda: whole(*command)),
                     "seconds", "at most 1.03", lambda it: it <= 1.03)
            for name, command in programs.items()]
    starts = in_turn(args.rounds, lambda: start_up(*farmem, "true"),
                     lambda: start_up("/usr/bin/env", "true"))
    rows.append(compared("`true`, and `env true`, ms", starts, "ms", "at most 3",
                         lambda it: it <= 3))
    table("Whole runs that fit their budget",
          ["Program", "`farmem run`", "Native", "Ratio", "Goal"], rows)

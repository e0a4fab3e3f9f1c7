"""The runtime's threads never wait for themselves."""
import json
import os
from pathlib import Path

import pytest

from harness import both_paths, require, require_root

PRELOADS = {"faketime": "faketime/libfaketime.so.1",
            "fakechroot": "fakechroot/libfakechroot.so"}


@both_paths
@pytest.mark.parametrize("name", [
    "far_group_list", "initgroups", "change_ids_in_coroutine"])
def test_changing_ids(machine, name, deny):
    require_root()
    machine.scenario(name, deny=deny)


@both_paths
@pytest.mark.parametrize("protocol", ["plain", "inherit"])
def test_thread_ends_with_a_robust_mutex(machine, protocol, deny):
    machine.scenario("robust_mutex_of_thread", protocol, deny=deny)


@pytest.mark.parametrize("end", ["exits", "killed"])
def test_process_ends_with_a_robust_mutex(machine, end):
    machine.scenario("robust_mutex_of_process", end, counted=False)


@pytest.mark.parametrize("place, store", [
    ("before", "tcp"), ("after", "file"), ("after", "shm")])
@pytest.mark.parametrize("name", PRELOADS)
def test_other_preload_reads_the_environment(machine, name, place, store):
    other = Path("/usr/lib/x86_64-linux-gnu", PRELOADS[name])
    require(other.exists(), name)
    order = [other, machine.preload][::1 if place == "before" else -1]
    run = machine.run(
        "env", "LD_PRELOAD={}:{}".format(*order), machine.scenarios,
        "far_environment", plain=True, store=store,
        env={"FAKETIME": "-10d", "FAKETIME_NO_CACHE": "1"})
    assert run.check().stdout == "ok\n"


def test_own_fault_on_far_memory_ends_with_a_message(machine, build):
    run = machine.run(machine.scenarios, "forward", options=[
        "--prefetch", build / "tests/prefetch/peeking.so"])
    assert run.wait() == 125
    assert "farmem's own threads has touched far memory" in run.messages[0]


def start_with_stats(machine, fifo):
    return machine.start(
        machine.farmem, "run", "--local", "16M", "--store",
        machine.store("file"), "--stats", fifo, "--", machine.scenarios,
        "far_environment", env={"SCENARIO_PAGED": "1"})


@pytest.fixture
def fifo(machine):
    os.mkfifo(machine.directory / "fifo")
    return machine.directory / "fifo"


def test_stats_reach_a_fifo(machine, fifo):
    with open(os.open(fifo, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        assert start_with_stats(machine, fifo).succeed().stdout == "ok\n"
        assert json.loads(reader.readlines()[-1])["pages_evicted"] > 0


def test_stats_on_a_fifo_that_is_full(machine, fifo):
    with open(os.open(fifo, os.O_RDWR | os.O_NONBLOCK), "wb", 0) as both:
        while both.write(bytes(4096)):
            pass
        assert start_with_stats(machine, fifo).succeed().stdout == "ok\n"


def test_stats_on_a_fifo_whose_reader_leaves(machine, fifo):
    # It ends as soon as a writer closes the FIFO, or after one line.
    machine.start("head", "-n", "1", fifo)
    assert_ran_or_was_refused(start_with_stats(machine, fifo))


def test_stats_on_a_fifo_without_a_reader(machine, fifo):
    assert_ran_or_was_refused(start_with_stats(machine, fifo))


def assert_ran_or_was_refused(run):
    assert (run.wait(), run.stdout) in [(0, "ok\n"), (125, "")], run.stderr
    assert run.stdout or "fifo" in run.stderr

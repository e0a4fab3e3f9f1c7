"""A forked child lives, whatever is far and whatever it has to do without."""
from pathlib import Path

import pytest

from harness import every_store, require, require_namespaces

STATES = ["locale", "thread_locale", "iconv", "names", "zone", "loader"]
ALL_STATES = ",".join([*STATES, "threads"])


def fork_with(machine, state, **how):
    require(Path("/usr/share/zoneinfo/Asia/Tokyo").exists(), "tzdata")
    machine.scenario("fork_with_libc_state", state, **how)


@pytest.mark.parametrize("state", STATES)
def test_state_of_libc(machine, state):
    fork_with(machine, state)


@every_store
@pytest.mark.parametrize("program", ["scenarios", "scenarios_with_own_malloc"])
def test_all_state_of_libc(machine, program, store):
    machine.scenarios = machine.programs / program
    fork_with(machine, ALL_STATES, store=store)


def test_all_state_of_libc_on_the_copy_path(machine):
    fork_with(machine, ALL_STATES, deny="move")


@every_store
@pytest.mark.parametrize("name", ["hindered_fork",
                                  "hindered_fork_before_paging"])
@pytest.mark.parametrize("hindrance", ["descriptors", "undumpable"])
def test_hindered(machine, name, hindrance, store):
    machine.scenario(name, hindrance, store=store, counted=False)


@every_store
@pytest.mark.parametrize("namespace", ["net", "pid"])
def test_unshare_then_fork(machine, namespace, store):
    require_namespaces()
    machine.scenario("hindered_fork", namespace, store=store)


@every_store
def test_unshare_before_paging(machine, store):
    require_namespaces()
    machine.scenario("hindered_fork_before_paging", "net,pid", store=store,
                     counted=False)


@every_store
@pytest.mark.parametrize("call", ["clone", "syscall"])
def test_clone_into_namespaces(machine, call, store):
    require_namespaces()
    # Such a child may have to keep its memory in RAM, but it must live.
    machine.scenario("clone_into_namespaces", f"{call},net,pid", store=store,
                     warnings=[0, 1], bounded=False)


@pytest.mark.parametrize("store", ["file", "tcp"])
def test_thousand_generations_do_not_grow(machine, store):
    machine.scenario("fork_chain", store=store, counted=False)

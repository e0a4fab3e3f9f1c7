"""Processes that confine themselves go on paging, or say why they do not."""
import shutil

import pytest

from harness import (MIB, PYTHON, every_store, require, require_namespaces,
                     require_root, require_tools)

AS_NOBODY = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"]
ORDERS = ["confine_then_grow", "grow_then_confine", "confined_master"]
GROWS = [PYTHON, "-c",
         "import zlib; print(zlib.crc32(bytes(range(256)) * (1 << 19)))"]

every_order = pytest.mark.parametrize("order", ORDERS)
every_call = pytest.mark.parametrize("call", ["prctl", "seccomp", "tsync"])


def confine(machine, order, how, store):
    require_root()
    if "read_only" in how:
        require_namespaces()
    # The stats may be out of reach by the end.
    machine.scenario(order, how, store=store, counted=False)


@every_store
@every_order
@pytest.mark.parametrize("how", [
    "setuid", "chroot", "read_only", "read_only,chroot,setuid,close"])
def test_confined(machine, order, how, store):
    machine.open_to_all()
    confine(machine, order, how, store)


@every_order
@pytest.mark.parametrize("how", ["seteuid", "keepcaps", "setuid,close"])
def test_other_ways_to_drop_root(machine, order, how):
    machine.open_to_all()
    confine(machine, order, how, "tcp")


@every_order
def test_directory_that_only_root_may_write(machine, order):
    confine(machine, order, "setuid", "file")


def assert_ran_in_ram(run, expected, *words):
    run.check(warnings=1, bounded=False, counted=False)
    assert run.stdout == expected and run.peak > 96 * MIB
    for word in ["warning", *words]:
        assert word in run.messages[0]


@pytest.mark.parametrize("how", ["nobody", "filter"])
def test_descendant_that_cannot_page_runs_in_ram(machine, how):
    machine.open_to_all()
    confiner = [machine.programs / "deny", "userfaultfd"]
    if how == "nobody":
        require_root()
        require_tools("setpriv")
        confiner = AS_NOBODY
        probe = machine.run("true", store="file", under=AS_NOBODY)
        require(probe.wait() == 125, "a user who may not use userfaultfd")
    expected = machine.start(*GROWS).succeed().stdout
    run = machine.run(*confiner, *GROWS, store="file")
    assert_ran_in_ram(run, expected, "userfaultfd")


def test_descendant_that_has_lost_its_settings_runs_on(machine, build):
    lost = machine.directory / "lost"
    lost.mkdir()
    shutil.copy(build / "tests/prefetch/greedy.so", lost)
    (lost / "token").write_text("0123456789abcdef")
    expected = machine.start(*GROWS).succeed().stdout
    run = machine.start(
        machine.farmem, "run", "--local", "16M", "--stats", lost / "stats",
        "--prefetch", lost / "greedy.so", "--token-file", lost / "token", "--",
        "sh", "-c", 'rm -r lost && /bin/true && exec "$@"', "sh", *GROWS)
    assert run.succeed().stdout == expected
    assert run.stderr.count("\n") == 1 and "--token-file" in run.stderr


def test_descendant_that_cannot_reach_the_store_runs_in_ram(machine):
    require_namespaces()
    expected = machine.start(*GROWS).succeed().stdout
    run = machine.run("unshare", "--net", *GROWS, store="tcp",
                      options=["--store-timeout", "1s"])
    assert_ran_in_ram(run, expected, run.store)


@pytest.mark.parametrize("call", ["prctl", "seccomp", "tsync", "prctl,errno"])
def test_small_process_survives_its_allow_list(machine, call):
    machine.scenario("allow_list_while_small", call, counted=False)


def test_small_process_survives_an_allow_list_that_farmem_never_saw(machine):
    # A line of stats would need calls of its own.
    run = machine.start(machine.farmem, "run", "--", machine.scenarios,
                        "allow_list_then_malloc", "inline").succeed()
    assert (run.stdout, run.stderr) == ("ok\n", "")


def test_program_that_inherits_an_allow_list_runs_in_ram(machine):
    run = machine.scenario("allow_list_then_exec", warnings=1, bounded=False,
                           counted=False)
    assert "seccomp" in run.messages[0]


@every_call
def test_process_that_outgrows_its_allow_list_runs_in_ram(machine, call):
    run = machine.scenario("allow_list_then_grow", call, warnings=1,
                           bounded=False, counted=False)
    assert "seccomp" in run.messages[0]


@every_call
@pytest.mark.parametrize("store", ["file", "tcp"])
def test_allow_list_in_a_process_that_pages(machine, call, store):
    run = machine.scenario("allow_list_while_paging", call, store=store,
                           warnings=1, bounded=False, counted=False)
    assert "seccomp" in run.messages[0]


@every_call
def test_harmless_filter_leaves_paging_on(machine, call):
    machine.scenario("harmless_deny_list", call)

"""Mappings that change without the preload's knowledge."""
import pytest

from harness import both_paths


@both_paths
@pytest.mark.parametrize("name", [
    "discard", "discard_pieces", "discard_then_fork", "free", "unmap",
    "map_fixed", "map_file_over", "move", "move_onto_far_memory", "grow",
    "shrink_and_grow_in_place", "move_without_unmapping", "protect", "commit",
    "fork_advice", "before_paging", "storm"])
def test_inline_call(machine, name, deny):
    machine.scenario(f"inline_{name}", deny=deny)


@both_paths
@pytest.mark.parametrize("call", [
    "discard", "free", "unmap", "move", "fixed", "protect"])
def test_inline_call_races_paging(machine, call, deny):
    machine.scenario("inline_race", call, store="tcp", deny=deny)


@both_paths
@pytest.mark.parametrize("how", ["libc", "inline"])
@pytest.mark.parametrize("name", ["process_madvise", "mseal", "guard_regions"])
def test_newer_call(machine, name, how, deny):
    # Sealed memory may stay in RAM, and saying so is allowed.
    machine.scenario(name, how, deny=deny,
                     warnings=[0, 1] if name == "mseal" else 0)


@both_paths
def test_mremap_over_several_mappings(machine, deny):
    machine.scenario("mremap_several_mappings", deny=deny)

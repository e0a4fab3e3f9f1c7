"""Libc, reached in ways that symbol interposition does not cover."""
import pytest

from harness import HERE, PYTHON

ROADS = ["deepbind", "handle", "version", "next", "inner"]


# Natively a second namespace has a heap of its own, so it is not among these.
@pytest.mark.parametrize("road", ROADS)
def test_block_is_freed_through_another_road(machine, road):
    machine.scenario("road_frees", road)


@pytest.mark.parametrize("road", [*ROADS, "dlmopen"])
@pytest.mark.parametrize("name", ["discards", "maps", "allocates"])
def test_calls_are_seen(machine, name, road):
    machine.scenario(f"road_{name}", road)


@pytest.mark.parametrize("road", ["deepbind", "dlmopen"])
@pytest.mark.parametrize("name", ["keeps_errno_and_keys", "is_closed"])
def test_plugin(machine, name, road):
    machine.scenario(f"road_{name}", road)


def test_ctypes(machine):
    command = [PYTHON, HERE / "programs/foreign_calls.py"]
    expected = machine.start(*command).succeed().stdout
    assert machine.run(*command).check().stdout == expected != ""

"""`farmem run` and plain LD_PRELOAD, given good and bad input."""
import shutil
import signal
import socket

import pytest

from harness import MIB

STARTED = ["sh", "-c", "echo started"]


@pytest.fixture
def refusing_url():
    """A port of our own, on which nothing listens."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"tcp://127.0.0.1:{held.getsockname()[1]}"


def assert_refused(run, *words):
    assert run.wait() == 125, run.stderr
    assert run.stdout == ""
    assert len(run.messages) == 1
    for word in words:
        assert word in run.messages[0]


def assert_ran_in_ram(run, *words):
    assert run.check(warnings=1, bounded=False, counted=False).stdout == "ok\n"
    for word in ["warning", *words]:
        assert word in run.messages[0]


def test_program_keeps_its_pid_arguments_and_status(machine):
    run = machine.run("sh", "-c", 'echo $$ "$@"; exit 7', "sh", "--local",
                      "[a,b]", "", "--")
    assert run.wait() == 7
    assert (run.stdout, run.stderr) == (f"{run.pid} --local [a,b]  --\n", "")


def test_program_keeps_its_signals(machine):
    run = machine.hold()
    run.send(signal.SIGTERM)
    assert run.wait() == -signal.SIGTERM


def test_program_that_cannot_be_run(machine):
    (machine.directory / "data").touch()
    assert machine.run("./data", store="file").wait() == 126
    assert machine.run("./missing", store="file").wait() == 127


def test_option_beats_variable(machine):
    machine.scenario("forward", env={"FARMEM_LOCAL": "8G"})


@pytest.mark.parametrize("options, words", [
    (["--local", "lots"], ["--local", "lots"]),
    (["--local", "1M"], ["--local", "16M"]),
    (["--lokal", "64M"], ["--lokal", "--help"]),
    (["--prefetch", "psychic"], ["psychic", "auto"]),
    (["--store", "floppy:a"], ["floppy:a", "file:"]),
    (["--store-timeout", "soon"], ["--store-timeout", "soon"]),
    (["--log-level", "loud"], ["loud", "warn"]),
    (["--stats", "missing/stats"], ["missing/stats", "writable"]),
], ids=lambda value: value[-1])
def test_bad_option(machine, options, words):
    run = machine.run(*STARTED, store="file", options=options)
    assert_refused(run, *words)


@pytest.mark.parametrize("kind", ["file", "shm"])
def test_missing_store(machine, kind):
    store = f"{kind}:{machine.directory}/missing"
    assert_refused(machine.run(*STARTED, store=store), store)


def test_unreachable_server(machine, refusing_url):
    run = machine.run(*STARTED, store=refusing_url)
    assert_refused(run, refusing_url, "memserver")


def test_server_that_does_not_answer(machine):
    store = machine.store("tcp")
    machine.server.send(signal.SIGSTOP)
    run = machine.run(*STARTED, store=store,
                      options=["--store-timeout", "300ms"])
    assert_refused(run, store)


def test_static_program(machine):
    run = machine.run(machine.programs / "static_program", store="file")
    assert_refused(run, "static", "dynamically linked")


def test_setuid_program(machine):
    program = machine.directory / "privileged"
    shutil.copy("/bin/echo", program)
    program.chmod(0o4700)
    assert_refused(machine.run(program, store="file"), "setuid", "copy")


def test_no_permission_for_userfaultfd(machine):
    run = machine.run(*STARTED, store="file", deny="userfaultfd")
    assert_refused(run, "permission", "/dev/userfaultfd")


def test_plain_preload_pages(machine):
    run = machine.preloaded(machine.scenarios, "write_sweeps").check()
    assert run.stdout == "ok\n"


@pytest.mark.parametrize("variable, value", [
    ("FARMEM_LOCAL", "lots"), ("FARMEM_STORE", "floppy:a"),
    ("FARMEM_PREFETCH", "psychic")])
def test_plain_preload_checks_settings_at_load(machine, variable, value):
    run = machine.preloaded(*STARTED, store="file", env={variable: value})
    assert_refused(run, value)


def test_plain_preload_checks_the_store_when_needed(machine, refusing_url):
    how = {"store": refusing_url, "env": {"FARMEM_STORE_TIMEOUT": "1s"}}
    small = machine.preloaded(*STARTED, local=64 * MIB, **how).succeed()
    assert (small.stdout, small.stderr) == ("started\n", "")
    large = machine.preloaded(machine.scenarios, "outgrow_store", **how)
    assert_ran_in_ram(large, refusing_url)


def test_plain_preload_never_runs_unpaged_in_silence(machine):
    run = machine.preloaded(machine.scenarios, "outgrow_store", store="file",
                            deny="userfaultfd")
    assert_ran_in_ram(run, "permission", "/dev/userfaultfd")

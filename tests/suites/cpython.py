"""cpython.py BALLAST [ARGUMENT]...: `python3 -m test`, with the heap sent far between cases."""
import ctypes
import runpy
import sys
import time
import unittest

# Evicting before each of 40,000 cases would take hours, so it happens this often at most.
PERIOD = 0.5

push_out = ctypes.CDLL(sys.argv.pop(1)).ballast_push_out
run_case = unittest.TestCase.run
now = time.monotonic
due = 0


def run_far(*arguments, **options):
    global due
    if now() >= due:
        push_out()
        due = now() + PERIOD
    return run_case(*arguments, **options)


unittest.TestCase.run = run_far
runpy.run_module("test", run_name="__main__", alter_sys=True)

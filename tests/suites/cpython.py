"""cpython.py BALLAST [ARGUMENT]...: `python3 -m test`, with the heap sent far between cases."""
import ctypes
import runpy
import sys
import time
import unittest

# Evicting before each of 40,000 cases would take hours, so it happens this often at most.
PERIOD = 0.5

push_out = ctypes.CDLL(sys.argv.pop(1)).ballast_push_out
start_case = unittest.TestResult.startTest
now = time.monotonic
due = 0


def start_far(result, case):
    global due
    if now() >= due:
        push_out()
        due = now() + PERIOD
    start_case(result, case)


# The tests of coverage would otherwise count this file too.
start_far.__code__ = start_far.__code__.replace(co_filename="<ballast>")
unittest.TestResult.startTest = start_far
runpy.run_module("test", run_name="__main__", alter_sys=True)

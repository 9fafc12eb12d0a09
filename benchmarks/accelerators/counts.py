"""The launches and host syncs of a program, read from the text that XLA compiled for a GPU.

Every operation that computes or copies is a launch. Each trip of a loop of unknown length waits
for the host, and so does each branch.
"""

import re
from typing import NamedTuple

TRIPS = 10
"""A loop of unknown length counts as this many trips."""

_FREE = {
    *("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"),
    *("after-all", "add-dependency", "async-done", "copy-done", "fusion-done"),
}


class Counts(NamedTuple):
    """Of one run of a program.

    Attributes:
        nested: Whether a loop of unknown length lies within another loop.
    """

    launches: int = 0
    syncs: int = 0
    nested: bool = False


def count(text: str, one_trip: bool = False) -> Counts:
    """With `one_trip`, only the body of the program's largest loop counts."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) \(.*\{\n((?:  .*\n)*)\}", text, re.MULTILINE))

    def called(line: str, role: str) -> Counts:
        return of_computation(re.findall(rf"{role}=%([\w.-]+)", line)[0])

    def of_instruction(line: str) -> Counts:
        operation = re.findall(r" ([a-z][\w-]*)\(", line)[0]
        if operation == "while":
            body, known = called(line, "body"), re.findall(r'known_trip_count":\{"n":"(\d+)', line)
            trips, test = (int(known[0]), Counts()) if known else (TRIPS, called(line, "condition"))
            syncs = body.syncs + test.syncs + (not known)
            return Counts(trips * (body.launches + test.launches), trips * syncs, body.syncs > 0)
        if operation == "conditional":
            names = re.findall(
                r"%([\w.-]+)", re.split(r"branch_computations|true_computation", line)[1]
            )
            launches, syncs, nested = map(max, zip(*map(of_computation, names), strict=True))
            return Counts(launches, syncs + 1, bool(nested))
        if operation == "call":
            return called(line, "to_apply")
        return Counts(int(operation not in _FREE))

    def of_computation(name: str) -> Counts:
        launches, syncs, nested = zip(*map(of_instruction, bodies[name].splitlines()), strict=True)
        return Counts(sum(launches), sum(syncs), any(nested))

    entry = re.findall(r"^ENTRY %(\S+)", text, re.MULTILINE)[0]
    if not one_trip:
        return of_computation(entry)
    return max(called(line, "body") for line in bodies[entry].splitlines() if " while(" in line)

"""Code for other machines. It must need no library, since nothing is linked to it."""

import dataclasses
import functools
import struct

import numpy as np
import pytest

from jaxpp.compiler import building, cpu
from jaxpp.compiler.cpu import Target
from jaxpp.compiler.executable import Executable, Launch, Port
from tests.compiler.support import assert_same, by_llvm, ports
from tests.compiler.test_rules import CASES
from tests.support import slow_unless

TARGETS = {
    "linux-arm": Target("aarch64", "linux", "neoverse-n1", ""),
    "mac-arm": Target("aarch64", "darwin", "apple-m1", ""),
    "windows-arm": Target("aarch64", "win32", "generic", ""),
    "mac-intel": Target("x86_64", "darwin", "haswell", "+avx2,+fma"),
    "windows-intel": Target("x86_64", "win32", "haswell", "+avx2,+fma"),
    "linux-avx512": Target("x86_64", "linux", "skylake-avx512", "+avx512f,+fma"),
}
QUICK = ["pow-float64", "sin-float32", "rounding-float64", "control-float64-int64"]


def undefined_symbols(code):
    if code.startswith(b"\x7fELF"):
        [start], [count] = struct.unpack_from("<Q", code, 40), struct.unpack_from("<H", code, 60)
        sections = [struct.unpack_from("<4xI16xQQI", code, start + 64 * i) for i in range(count)]
        [(_, table, size, link)] = [section for section in sections if section[0] == 2]
        symbols, names = (
            struct.iter_unpack("<I2xH16x", code[table : table + size]),
            sections[link][1],
        )
    else:  # Mach-O
        place = 32
        while (command := struct.unpack_from("<5I", code, place))[0] != 2:
            place += command[1]
        table, count, names = command[2:]
        symbols = struct.iter_unpack("<IxB10x", code[table : table + 16 * count])
    return [code[names + name :].split(b"\0")[0] for name, home in symbols if name and not home]


@functools.cache
def _program(label):
    function, arrays, shared, _ = CASES[label]
    return building.traced(function, ports(arrays, shared))


@pytest.mark.parametrize(
    "labels",
    [pytest.param(QUICK), pytest.param(CASES, marks=slow_unless(False))],
    ids=["some", "all"],
)
@pytest.mark.parametrize("name", TARGETS)
def test_the_rules_compile_and_need_no_library(name, labels):
    target = TARGETS[name]
    for label in labels:
        program = _program(label)[0]
        text, _ = cpu.source(program, target, cpu.best_width(program, target))
        assert undefined_symbols(cpu.machine_code(text, target)) == [], label


@pytest.mark.parametrize("name", ["linux-arm", "mac-intel"])
def test_the_check_can_fail(name):
    text = "define double @f(double %x) { %y = frem double %x, 3.0\nret double %y }"
    text = f'target triple = "{TARGETS[name].triple}"\n{text}'
    assert b"fmod" in undefined_symbols(cpu.machine_code(text, TARGETS[name]))[0]


@pytest.mark.skipif(
    (cpu.host().architecture, cpu.host().system) != ("x86_64", "linux"), reason="needs x86 Linux"
)
def test_the_code_for_windows_runs_when_called_as_windows_calls():
    label, windows = "control-float64-int64", dataclasses.replace(cpu.host(), system="win32")
    (program, _), (function, arrays, *_) = _program(label), CASES[label]
    text, layout = cpu.source(program, windows, 8)
    assert "define win64cc i64 @kernel(" in text
    text = text.replace("@kernel(", "@windows(") + """
    define i64 @kernel(ptr %table, ptr %work, i64 %group) {
        %left = call win64cc i64 @windows(ptr %table, ptr %work, i64 %group)
        ret i64 %left
    }"""  # fmt: skip
    expected = by_llvm(function, *arrays)
    outputs = [Port(a.shape[1:], a.dtype) for a in expected]
    code = Executable(cpu.machine_code(text, windows), layout, ports(arrays), outputs)
    launch = Launch(code, len(arrays[0]), list(map(np.asarray, arrays)))
    launch.work()
    assert_same(launch.results, expected)

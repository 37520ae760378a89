"""What nvcc and the linker made. The build itself treats every warning as an error."""

import collections
import ctypes
import os
import re
import subprocess

import jax
import pytest
from emulator import BUILD
from random_calls import system_call

pytestmark = pytest.mark.cuda

KERNELS = ("fused_qp", "pcg_system", "cudss_qp", "cudss_system")
# The most on a multiprocessor.
WARPS = {"sm_75": 32, "sm_80": 64, "sm_90": 64, "sm_100": 64, "sm_120": 48}
MACHINES = os.environ.get("MACHINES", "sm_75,sm_120").split(",")
LIBRARIES = BUILD / "device" / "cuda"


def output(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def symbols(path, which):
    return {line.split()[-1] for line in output("nm", "-D", which, path).splitlines()}


def test_registers_spills_and_occupancy(capsys):
    log = (BUILD / "device.log").read_text()
    assert "warning" not in log.lower()
    rows = collections.defaultdict(dict)
    for report in log.split("Compiling entry function")[1:]:
        name, machine = re.match(r" '(\w+)' for '(\w+)'", report).groups()
        registers = int(re.search(r"Used (\d+) registers", report)[1])
        stack = int(re.search(r"(\d+) bytes stack frame", report)[1])
        # Summed over the kernel and the functions that it calls.
        spilt = sum(map(int, re.findall(r"(\d+) bytes spill stores", report)))
        shared = sum(map(int, re.findall(r"(\d+) bytes smem", report)))
        # Each quarter of a multiprocessor has 16,384 registers, given out 8 a thread at a time.
        warps = min(4 * (16384 // (32 * 8 * -(-registers // 8))), WARPS[machine])
        assert warps >= 16 and spilt <= 256
        assert shared == 0  # the launch counts on having all of it
        kernel = next(kernel for kernel in KERNELS if kernel in name)
        occupancy = f"{warps} ({warps / WARPS[machine]:.0%})"
        rows[kernel][machine] = f"{registers} | {spilt} | {stack} | {shared} | {occupancy}"
    assert all(rows[kernel].keys() == set(MACHINES) for kernel in KERNELS)
    with capsys.disabled():
        print("\n| Kernel | GPU | Registers | Spills | Stack | Static shared | Warps (occupancy) |")
        for kernel in KERNELS:
            for machine in MACHINES:
                print(f"| `{kernel}` | {machine} | {rows[kernel][machine]} |")


def test_only_the_driver_links_to_cudss():
    assert "libcudss" not in output("readelf", "-d", LIBRARIES / "libturbompc_cuda.so")
    assert "[libcudss.so.1]" in output("readelf", "-d", LIBRARIES / "libturbompc_cudss.so")
    needed = symbols(LIBRARIES / "libturbompc_cudss.so", "--undefined-only")
    needed = {name.split("@")[0] for name in needed if name.startswith("cudss")}
    offered = symbols(BUILD / "wheel/nvidia/cu13/lib/libcudss.so.1", "--defined-only")
    assert "cudssExecute" in needed and needed <= {name.split("@")[0] for name in offered}


def test_our_declarations_of_cudss_give_the_same_code_as_its_header():
    def instructions(name):
        return re.sub(r"\.L[A-Z]*\d+", ".L", (BUILD / name).read_text()).splitlines()

    assert instructions("declared.s") == instructions("header.s")


def test_the_real_library_loads_and_its_errors_reach_python():
    """XLA's CPU platform has no stream to give it."""
    handler = ctypes.CDLL(str(LIBRARIES / "libturbompc_cuda.so")).turbompc_cuda_system
    jax.ffi.register_ffi_target("real_cuda_system", jax.ffi.pycapsule(handler), platform="cpu")
    with pytest.raises(jax.errors.JaxRuntimeError, match="stream"):
        system_call()[0].changed("real_cuda_system").run()

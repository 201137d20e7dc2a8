"""Several devices and several processes, each of which needs a fresh interpreter."""

import socket

import pytest
from common import ROOT, output_of, python


@pytest.mark.long
def test_four_devices():
    assert " passed" in output_of(
        python("-m", "pytest", "-q", ROOT / "tests/drivers/on_four_devices.py", devices=4)
    )


@pytest.mark.long
def test_two_processes_on_loopback():
    # Gloo listens wherever this machine's name leads, whatever address the coordinator is given.
    try:
        is_local = socket.gethostbyname(socket.gethostname()).startswith("127.")
    except OSError:
        is_local = True  # it then falls back on loopback
    if not is_local:
        pytest.skip("this machine's name does not resolve to loopback")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    processes = [python(ROOT / "examples/two_hosts.py", rank, address, devices=2) for rank in (0, 1)]
    try:
        for process in processes:
            line = next(line for line in output_of(process).splitlines() if line.startswith("process"))
            assert "200 of 200 solved; error of my 100" in line and float(line.split()[-1]) < 1e-3
    finally:
        for process in processes:
            process.kill()

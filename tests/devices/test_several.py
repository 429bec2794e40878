"""Several devices and several hosts, each of which needs processes of its own."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxdro as jd

pytestmark = pytest.mark.processes
HERE = Path(__file__).parent


@pytest.mark.parametrize("part", ["axis_name", "not axis_name"])
def test_four_devices(part):
    command = [sys.executable, "-m", "pytest", "-q", str(HERE / "four_devices.py"), "-k", part]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    environment["PJRT_NPROC"] = "16"  # See docs/devices.md on threads.
    run = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=900)
    assert run.returncode == 0, run.stdout + run.stderr


def test_two_hosts_get_the_single_process_answer(rng):
    data = rng.uniform(1, 9, 20)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    direct = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    hosts = [
        subprocess.Popen(
            [sys.executable, HERE / "one_host.py", address, str(index), json.dumps(half.tolist())],
            env=direct | {"JAX_PLATFORMS": "cpu"},
            stdout=subprocess.PIPE,
            text=True,
        )
        for index, half in enumerate(np.split(data, 2))
    ]
    try:
        outputs = [host.communicate(timeout=300)[0] for host in hosts]
    finally:
        for host in hosts:
            host.kill()
    assert [host.returncode for host in hosts] == [0, 0]

    worst, stock = jd.worst_case(data, jd.KL(0.1)), np.sort(data)[13]
    plan = [stock + 3 * np.maximum(data - stock, 0).mean(), stock, jd.Status.SUCCESS]
    for output, probs in zip(outputs, np.split(np.asarray(worst.probs), 2), strict=True):
        answer = json.loads(output.splitlines()[-1])
        assert answer["value"] == pytest.approx(float(worst.value), abs=1e-12)
        np.testing.assert_allclose(answer["probs"], probs, atol=1e-12)
        np.testing.assert_allclose(answer["plan"], plan, atol=1e-7)

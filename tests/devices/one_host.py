"""One of two processes on loopback. It is given only its own half of the data."""

import functools
import json
import sys

import jax
import numpy as np
from jax._src.lib import _jax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxdro as jd

address, index, own = sys.argv[1], int(sys.argv[2]), np.array(json.loads(sys.argv[3]))
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
# JAX has no setting for where the CPU's collectives listen, and would take the host's name.
_jax.make_gloo_tcp_collectives = functools.partial(
    _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
)
jax.distributed.initialize(
    address,
    num_processes=2,
    process_id=index,
    coordinator_bind_address=address,
    cluster_detection_method="deactivate",
    initialization_timeout=120,
)

sharding = NamedSharding(Mesh(jax.devices(), "hosts"), PartitionSpec("hosts"))
losses = jax.make_array_from_process_local_data(sharding, own)
demands = jax.make_array_from_process_local_data(sharding, own[:, None])
worst = jd.worst_case(losses, jd.KL(0.1))
plan = jd.solve_two_stage(jd.TwoStage(c=[1], q=[3], W=[[1]], T=[[1]], h=demands, y_senses="G"))
answer = {
    "value": float(worst.value),
    "probs": worst.probs.addressable_data(0).tolist(),
    "plan": [float(plan.value), float(np.asarray(plan.x)[0]), int(plan.status)],
}
print(json.dumps(answer))
jax.distributed.shutdown()

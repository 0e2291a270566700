"""Transfers while links are cut. The nodes are in network namespaces, so they also use TLS.

It needs root and takes a minute, so it runs only with PLAIT_TEST_NAMESPACES=1.
"""

import os
import subprocess
import time
from contextlib import closing

import pytest
from clusters import Cluster, eventually, value
from transfers import SCHEMA, transferring

pytestmark = pytest.mark.skipif(
    not os.environ.get("PLAIT_TEST_NAMESPACES"), reason="PLAIT_TEST_NAMESPACES is not set"
)

# From a range that is kept for tests. Nothing is routed beyond the test's own bridge.
NETWORK = "198.18.77"


def ip(command):
    subprocess.run(["ip", *command.split()], check=True)


@pytest.fixture
def namespaces():
    bridge, names = f"plait{os.getpid()}", [f"plait{os.getpid()}w{number}" for number in (1, 2, 3)]
    ip(f"link add {bridge} up type bridge")
    try:
        ip(f"address add {NETWORK}.1/24 dev {bridge}")
        for host, name in enumerate(names, 2):
            ip(f"netns add {name}")
            ip(f"link add {name} up master {bridge} type veth peer name wire netns {name}")
            ip(f"-n {name} address add {NETWORK}.{host}/24 dev wire")
            ip(f"-n {name} link set wire up")
        yield names
    finally:
        for name in names:
            subprocess.run(["ip", "netns", "delete", name], check=False)
        ip(f"link delete {bridge}")


def test_every_snapshot_keeps_the_total_while_links_are_cut(namespaces, tmp_path):
    prefixes = [(), *(("ip", "netns", "exec", name) for name in namespaces)]
    with closing(Cluster(tmp_path, 3, f"{NETWORK}.1", prefixes)) as cluster:
        with cluster.start().connect() as db:
            db.execute(SCHEMA)
            assert value(db, "SELECT max(address) FROM plait.workers").startswith(f"{NETWORK}.4:")
        with transferring(cluster) as acknowledged:
            # The short cut heals before anyone gives up.
            for cut, seconds in [(namespaces[:1], 9), (namespaces[1:2], 2), (namespaces[1:], 9)]:
                done = len(acknowledged)
                eventually(lambda done=done: len(acknowledged) > done + 50)
                for name in cut:
                    ip(f"link set {name} down")
                time.sleep(seconds)
                for name in cut:
                    ip(f"link set {name} up")
                cluster.wait()
        assert cluster.coordinator.log().count("a worker has gone") >= 3

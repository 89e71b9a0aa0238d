"""Keys of each data type, and locokv-ycsb's workloads on them."""

from dataclasses import dataclass

from .measures import report_of
from .servers import Cluster

MILLION = 1_000_000


@dataclass(frozen=True)
class DataType:
    name: str
    # The first key that locokv-ycsb writes.
    first_key: str
    # A workload that leaves a key as large as it was, and with no expiry.
    idle_workload: str
    options: str = ""


STRING = DataType("string", "ycsb:b0000000000", "getbit")
HASH = DataType("hash", "ycsb:h0000000000", "hget")
SET = DataType("set", "ycsb:s0000000000", "sismember")
SORTED_SET = DataType("sorted set", "ycsb:z0000000000", "zscore")
LIST = DataType("list", "ycsb:l0000000000", "lindex")
STREAM = DataType("stream", "ycsb:x0000000000", "xadd")
INTEGER_SET = DataType("set of integers", SET.first_key, SET.idle_workload, "--integers")
INTEGER_LIST = DataType("list of integers", LIST.first_key, LIST.idle_workload, "--integers")
COLLECTIONS = (HASH, SET, SORTED_SET, LIST, STREAM)


@dataclass(frozen=True)
class Keys:
    data_type: DataType
    count: int
    # A string's bytes, or a collection's members.
    size: int

    def fill(self, cluster: Cluster) -> None:
        """Leaves the cluster with only these keys."""
        cluster.flush()
        report_of(cluster, self._options(self.data_type.idle_workload, 1) + " --rate 1", window=128)

    def rate(self, workload: str, seconds: int, cluster: Cluster, port: int | None = None) -> float:
        """Commands a second."""
        report = report_of(cluster, self._options(workload, seconds) + " --no-prefill", port=port)
        return float(report["operations"] / report["seconds"])

    def _options(self, workload: str, seconds: int) -> str:
        size = f"{'--value-size' if self.data_type == STRING else '--members'} {self.size}"
        options = f"--workload {workload} --distribution uniform --seconds {seconds}"
        return f"{options} --keys {self.count} {size} {self.data_type.options}"

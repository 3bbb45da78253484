"""The ECN bits that packets had on one link. A run keeps only their last ones, and each port's marks."""

import warnings

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from dqn_sim.results.run import Run
from trafficgen.errors import InputWarning
from trafficgen.files.text import counted
from trafficgen.packets import ECT_0, Ints


class EcnBits:
    """Takes a mark to come from the first port on the packet's path that marked any packet."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._is_stored = "ecn" in run.dataset("packets").schema.names
        marking = run.links[run.links["marked"] > 0] if self._is_stored else run.links[:0]
        self._marking = marking[["node", "next_node"]].astype(str)
        recorded = [str(node) for node in run.summary.get("record_nodes") or self._marking["node"]]
        self._has_unseen_marks = not self._marking["node"].isin(recorded).all()
        self._uncertain, self._link = 0, ""

    def on_leaving(self, trace: pd.DataFrame) -> Ints:
        """For rows of one link's trace."""
        if not self._is_stored:
            return np.zeros(len(trace), np.int64)
        ids = trace["packet_id"].to_numpy()
        packets = self._rows("packets", ids, ["ecn", "marked"]).set_index("packet_id").loc[ids]
        bits, marked = packets["ecn"].to_numpy(np.int64, copy=True), packets["marked"].to_numpy()
        if not marked.any():
            return bits
        hops = self._rows("hops", ids[marked], ["hop", "node", "next_node"])
        at_marking_ports = hops.astype({"node": str, "next_node": str}).merge(self._marking)
        span = at_marking_ports.groupby("packet_id")["hop"].agg(["min", "max"]).reindex(ids)
        here = trace["hop"].to_numpy()
        by_now, later = span["min"].to_numpy() <= here, span["max"].to_numpy() > here
        bits[marked & later & ~by_now] = ECT_0
        self._uncertain += int((marked & ((by_now & later) | self._has_unseen_marks)).sum())
        self._link = f"{trace['node'].iloc[0]} -> {trace['next_node'].iloc[0]}"
        return bits

    def warn_if_uncertain(self) -> None:
        if self._uncertain:
            warnings.warn(
                f"the pcap of {self._link}: the run does not show whether "
                f"{counted(self._uncertain, 'packet')} got an ECN mark before or after this link; "
                "the first port that could have set it was assumed",
                InputWarning,
                stacklevel=2,
            )

    def _rows(self, table: str, ids: Ints, columns: list[str]) -> pd.DataFrame:
        # The range lets Parquet's statistics rule out most row groups.
        packet_id = pc.field("packet_id")
        wanted = (packet_id >= int(ids.min())) & (packet_id <= int(ids.max())) & packet_id.isin(ids)
        return self._run.dataset(table).to_table(["packet_id", *columns], filter=wanted).to_pandas()

"""Whether what came back after a power cut is what was promised.

A writer has its own keys, and one write in flight at most. So its keys must come back exactly as they were after some
number of its writes. Half a transaction, or a write without an earlier one, matches no such number.

That divides all writes into the kept and the lost. The rest is a matter of the host's clock:

- No kept write was sent after a lost one was known, by its acknowledgement or by a read. This holds across writers.
- No lost write was known before a SAVE that succeeded was sent.
- No lost write was known longer before the cut than the promise allows.
"""

from copy import deepcopy
from dataclasses import dataclass
from math import inf

from .model import State, apply
from .resp import Failure
from .writes import Chain, Write

EVERYSEC_SECONDS = 2.0


@dataclass(frozen=True)
class History:
    chains: list[Chain]
    # When the last SAVE that succeeded was sent.
    saved_at: float
    cut_at: float


@dataclass(frozen=True)
class Verdict:
    summary: str
    violations: list[str]


def judge(history: History, states: list[State], promise: str) -> Verdict:
    kept: list[Write] = []
    lost: list[Write] = []
    for chain, state in zip(history.chains, states, strict=True):
        # A delete can bring back an earlier state. The writes in between then count neither way.
        counts = _matching_counts(chain, state)
        kept += chain.writes[: counts[0]]
        lost += chain.writes[counts[-1] :]
    writes = [write for chain in history.chains for write in chain.writes]
    known = [write for write in lost if write.known_at < inf]
    seconds, violations = 0.0, []
    if known:
        oldest = min(known, key=lambda write: write.known_at)
        seconds = max(0.0, history.cut_at - oldest.known_at)
        how = "read" if oldest.seen_at < oldest.acknowledged_at else "acknowledged"
        loss = f"lost [{oldest}], which was {how} {seconds:.3f} s before the cut"
        if promise == "always" or (promise == "everysec" and seconds > EVERYSEC_SECONDS):
            violations.append(f"{loss}. That breaks the promise of {promise}")
        if oldest.known_at < history.saved_at:
            violations.append(f"{loss}, and before a SAVE that succeeded")
        if later := next((write for write in kept if write.sent_at > oldest.known_at), None):
            violations.append(f"{loss}, but kept [{later}], sent {later.sent_at - oldest.known_at:.3f} s after that")
    acknowledged = sum(write.acknowledged_at < inf for write in writes)
    if not acknowledged:
        violations.append("no write was acknowledged, so the round shows nothing")
    summary = f"{acknowledged} acknowledged, {sum(write.seen_at < inf for write in writes)} read"
    summary += f", {len(kept)} recovered, {len(known)} lost, {seconds:.2f} s lost"
    return Verdict(summary, violations)


def _matching_counts(chain: Chain, found: State) -> list[int]:
    """Each number of writes after which the writer's keys were as they are found, in rising order."""
    state, counts, nearest = deepcopy(chain.start), [], (inf, "")
    for count, write in enumerate([Write([]), *chain.writes]):
        for command in write.commands:
            apply(state, command)
        wrong = sorted(key for key in state.keys() | found.keys() if state.get(key) != found.get(key))
        if not wrong:
            counts.append(count)
        elif len(wrong) < nearest[0]:
            lines = "".join(f"\n  {key} is {found.get(key)}, and was then {state.get(key)}" for key in wrong[:10])
            nearest = (len(wrong), f"write {count} of {len(chain.writes)} [{write}], but {len(wrong)} differ:{lines}")
    if not counts:
        raise Failure(f"the keys of writer {chain.writer} were never like this. They are nearest to {nearest[1]}")
    return counts

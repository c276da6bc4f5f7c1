"""How long a worker's channels gather, so that the worker keeps CPU in hand for bursts and auctions.

A turn costs about the same for one datagram as for twenty, and a commit the same for one record as for a thousand.

1. A busy channel rests between its turns, for a time that grows with the worker's traffic, up to `max_batch_ms`.
2. The worker is *short of CPU* while it uses, or waits for, more than 40% of a core. Then its *round* grows, and it
   shrinks again afterwards.
3. A busy channel rests for a round, and a channel commits once in four rounds, where that is longer than it would wait
   anyway. So all give way in step.
4. Few channels have little to gain by that, so the longest round depends on how many have traffic.
"""

from bridge.config import KafkaSettings
from bridge.sequencing.steps import MILLISECOND, SECOND

WINDOW_NS = 200 * MILLISECOND  # The worker says this often what it has done.

_REST_NS_PER_BYTE_A_SECOND = 4  # This gives 0.3 ms at a thousand messages a second.
_COMFORTABLE_SHARE = 0.4
_GAIN = 2  # In one window, the round grows by this multiple of the share that is used above that.
_FIRST_ROUND_NS = 4 * MILLISECOND  # What it grows from.
_ROUND_A_CHANNEL_NS, _LONGEST_ROUND_NS = 12 * MILLISECOND, 225 * MILLISECOND
_ROUNDS_A_COMMIT = 4
_BUFFER_MARGIN = 32  # The kernel counts about ten times a small datagram's size, and a burst needs room too.


class WorkerLoad:
    def __init__(self, kafka: KafkaSettings) -> None:
        self.commit_spacing_ns = 0  # The least time between a channel's commits.
        self._max_batch_ns = kafka.max_batch_ms * MILLISECOND
        self._round_ns = self._usual_rest_ns = 0

    def note_window(self, length_ns: int, *, busy_ns: int, received_bytes: int, active_channels: int) -> None:
        """`busy_ns` is the time for which the worker used a core, or waited for one."""
        growth = _GAIN * (min(busy_ns / length_ns, 1) - _COMFORTABLE_SHARE)
        round_ns = self._round_ns + int(growth * max(self._round_ns, _FIRST_ROUND_NS))
        self._round_ns = max(0, min(round_ns, active_channels * _ROUND_A_CHANNEL_NS, _LONGEST_ROUND_NS))
        self.commit_spacing_ns = _ROUNDS_A_COMMIT * self._round_ns
        self._usual_rest_ns = min(received_bytes * SECOND // length_ns * _REST_NS_PER_BYTE_A_SECOND, self._max_batch_ns)

    def rest_ns(self, received_bytes: int, gathered_ns: int, socket_bytes: int) -> int:
        """For a busy channel, whose turn has just taken what came in `gathered_ns`. No round may fill its sockets."""
        if self._round_ns <= self._usual_rest_ns or not self._max_batch_ns:
            return self._usual_rest_ns
        safe_ns = gathered_ns * socket_bytes // (_BUFFER_MARGIN * received_bytes)
        return max(self._usual_rest_ns, min(self._round_ns, safe_ns))

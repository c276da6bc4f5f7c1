"""How long a worker's channels gather, so that the worker keeps CPU in hand for bursts and auctions.

A turn costs about the same for one datagram as for twenty, and a commit the same for one record as for a thousand.

1. A busy channel *rests* between its turns, for a time that grows with the worker's traffic, up to `max_batch_ms`.
2. The worker is *short of CPU* while it uses, or waits for, more than 40% of a core. A *long rest* then grows until it
   no longer is, and shrinks again afterwards.
3. Busy channels take the long rest in place of the usual one, and commits are four long rests apart. So all the
   channels slow down in step.
4. Few channels have little to gain by that, so the long rest is limited by how many have traffic.
5. For the channels that carry auctions, it is limited by how many of those alone are busy. So quotes, however many,
   do not lengthen an auction's wait.
"""

from bridge.config import KafkaSettings
from bridge.sequencing.steps import MILLISECOND, SECOND

WINDOW_NS = 200 * MILLISECOND  # The worker says this often what it has done.

_USUAL_REST_NS = 4  # For each byte a second that the worker receives. That is 0.3 ms at a thousand messages a second.
_COMFORTABLE_SHARE = 0.4
_GAIN = 2  # A window in which the share is 0.1 too high makes the long rest 20% longer, and so on.
_LEAST_STEP_BASE_NS = 4 * MILLISECOND  # A shorter rest changes by as much as this one would.
_LONGEST_REST_NS = 225 * MILLISECOND
_LIMIT_A_CHANNEL_NS, _LIMIT_AN_URGENT_CHANNEL_NS = 12 * MILLISECOND, 6 * MILLISECOND
_RESTS_A_COMMIT = 4
_BURST_NS_A_BYTE = 50  # A burst of 130,000 messages a second fills a socket at this pace.
_BUFFER_MARGIN = 32  # The kernel counts about ten times a small datagram's size, and the rate may rise.


class WorkerLoad:
    def __init__(self, kafka: KafkaSettings) -> None:
        self._max_batch_ns = kafka.max_batch_ms * MILLISECOND
        self._usual_rest_ns = self._long_rest_ns = self._urgent_rest_ns = 0

    def note_window(
        self, length_ns: int, *, busy_ns: int, received_bytes: int, active_channels: int, busy_urgent_channels: int
    ) -> None:
        """`busy_ns` is the time for which the worker used a core, or waited for one."""
        growth = _GAIN * (min(busy_ns / length_ns, 1) - _COMFORTABLE_SHARE)
        rest_ns = self._long_rest_ns + int(growth * max(self._long_rest_ns, _LEAST_STEP_BASE_NS))
        self._long_rest_ns = max(0, min(rest_ns, active_channels * _LIMIT_A_CHANNEL_NS, _LONGEST_REST_NS))
        self._urgent_rest_ns = min(self._long_rest_ns, busy_urgent_channels * _LIMIT_AN_URGENT_CHANNEL_NS)
        self._usual_rest_ns = min(received_bytes * SECOND // length_ns * _USUAL_REST_NS, self._max_batch_ns)

    def commit_spacing_ns(self, *, is_urgent: bool) -> int:
        """The least time between a channel's commits. It is 0 unless the worker is short of CPU."""
        return _RESTS_A_COMMIT * (self._urgent_rest_ns if is_urgent else self._long_rest_ns)

    def rest_ns(self, received_bytes: int, gathered_ns: int, socket_bytes: int, *, is_urgent: bool) -> int:
        """For a busy channel, whose turn has just taken what came in `gathered_ns`.

        A long rest is cut short where the present rate, or a sudden burst, would overflow the channel's sockets.
        """
        long_ns = self._urgent_rest_ns if is_urgent else self._long_rest_ns
        if long_ns <= self._usual_rest_ns or not self._max_batch_ns:
            return self._usual_rest_ns
        safe_ns = min(gathered_ns * socket_bytes // (_BUFFER_MARGIN * received_bytes), socket_bytes * _BURST_NS_A_BYTE)
        return max(self._usual_rest_ns, min(long_ns, safe_ns))

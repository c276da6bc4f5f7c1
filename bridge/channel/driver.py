"""What `life` asks of whoever runs a channel. None of these calls may block."""

from typing import Protocol, TypeVar

from bridge.channel.pipeline import Pipeline
from bridge.records.state import ChannelState, OutgoingRecord

T_co = TypeVar("T_co", covariant=True)


class Job(Protocol[T_co]):
    """Work that goes on elsewhere, such as a `Future`. `result` raises if the work failed."""

    def done(self) -> bool: ...

    def result(self) -> T_co: ...


class Writer(Protocol):
    """A channel's side of Kafka. Each attempt begins with `fence`, and ends with `close`."""

    owner: str  # The name that this process signs its checkpoints with.

    @property
    def has_room(self) -> bool:
        """Whether it can take more records now."""

    @property
    def retry_after_ns(self) -> int:
        """If records wait for the producer, how soon `send` should be called to try them again. Otherwise 0."""

    @property
    def throttled_for_ns(self) -> int:
        """For how much longer a broker's quota holds this channel back, or 0."""

    @property
    def settling_ns(self) -> int:
        """For how long after the last commit a record would only be slower if it were sent."""

    def fence(self) -> Job[None]: ...

    def reload(self) -> Job[ChannelState]: ...

    def send(self, records: list[OutgoingRecord]) -> None: ...

    def commit(self, last_values: list[OutgoingRecord], checkpoint: OutgoingRecord) -> Job[None]: ...

    def close(self) -> None: ...


class Driver:
    """Each method is named for what has just happened to the channel."""

    def fenced(self) -> None:
        """No earlier owner can commit any more, so this is the time to start listening."""

    def reloaded(self, state: ChannelState) -> Pipeline:
        """Returns a pipeline that goes on from the state's checkpoint."""
        raise NotImplementedError

    def started(self) -> None:
        """The channel is running, and its sequencer may be fed."""

    def sealed(self) -> None:
        """The pipeline's checkpoint is the one that is about to be committed."""

    def committed(self) -> None:
        """What was last sealed is in Kafka."""

    def dropped(self) -> None:
        """The attempt is over, and the driver must let go of its pipeline."""

    def failed(self, error: Exception, timed_out: bool) -> None:
        """Follows `dropped`. `timed_out` says that a transaction was too slow, and that the next will be smaller."""

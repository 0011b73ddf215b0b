"""Reads back what the monitor wrote for TensorBoard."""

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator


def read(folder):
    """The scalar events in ``folder``, by tag."""
    events = EventAccumulator(str(folder)).Reload()
    return {tag: events.Scalars(tag) for tag in events.Tags()["scalars"]}

"""Methods that carry what they learn of a long recording from batch to batch."""

from abc import abstractmethod
from collections.abc import Callable, Iterable
from typing import TypeAlias

from nora.core.arrays import Array
from nora.core.scan import Scan
from nora.recovery.method import Fit, Method

Lesson: TypeAlias = dict[str, Array]
"""What a method has learned, in a form that only it reads. It may be empty."""


class LearningMethod(Method):
    """A method that learns from a few batches, and then fits each batch in fewer rounds."""

    @abstractmethod
    def learn(self, scans: Iterable[Scan], reference: Array | None) -> Lesson:
        """Return what some batches teach. They may be taken from `scans` on another thread."""

    @abstractmethod
    def follow(self, scan: Scan, reference: Array | None, lesson: Lesson) -> Callable[[], Fit]:
        """Begin a `fit` that starts from `lesson`, and return the rest of it.

        The beginning may run beside the rest of another batch, so it should need little memory.
        """

"""Methods that carry what they learn of a long recording from batch to batch."""

from abc import abstractmethod
from typing import TypeAlias

from nora.core.arrays import Array
from nora.core.scan import Scan
from nora.recovery.method import Fit, Method

Lesson: TypeAlias = dict[str, Array]
"""What a method has learned, in a form that only it reads. It is empty before the first batch."""


class LearningMethod(Method):
    """A method that learns from a few batches, and then fits each batch in fewer rounds."""

    @abstractmethod
    def learn(self, scan: Scan, reference: Array | None, lesson: Lesson) -> Lesson:
        """Return `lesson`, improved by one more batch."""

    @abstractmethod
    def follow(self, scan: Scan, reference: Array | None, lesson: Lesson) -> Fit:
        """Like `fit`, but starting from `lesson`, which stays as it is."""

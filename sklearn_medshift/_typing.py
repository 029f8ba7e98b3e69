"""Type aliases shared by every layer."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# scikit-learn ships no type information, and learners need only follow its protocol.
Learner: TypeAlias = Any

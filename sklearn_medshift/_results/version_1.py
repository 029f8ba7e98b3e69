"""What it takes to open the files of format version 1, and to compare their questions.

Their checksum tells 1.0 from 1, which other tools do not. Their record of the study gives a user's
function by a digest of its code, and lacks the windows of mediators and what a policy did. Those
two stand only in their sentences, whose wording the patterns here repeat.
"""

import hashlib
import json
import math
import re
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, combinations, islice
from typing import Any

from .answer import Answer

# For `as_written`.
_ALWAYS_INTEGERS = re.compile(r"rise|places|seed|counts|design|fit")
_OF_ANY_TYPE = re.compile(r"name|columns|question|parameters")
_INTEGER_PARAMETERS = re.compile(
    r"cv|random_state|verbose|max_(iter|depth|bins?|leaf_nodes)|(n|num|subsample)_\w+"
)
_LIKELY_FLOATS = re.compile(
    r"C|horizon|subsample|coef0|max_features|colsample\w+"
    r"|\w*(alphas?|lambda|gamma|ratio|fraction|gain|decrease|regularization|weight|epsilon)\w*"
)
_MOST_TRIES, _MOST_HASHED = 2**16, 500_000_000  # bytes; either takes about a second

# For the questions.
_TAKES_A_FUNCTION = re.compile(r"(policy|lower|upper)( of the .*)?")
_DIGEST = re.compile(r" ([0-9a-f]{16}|at [0-9a-f]+)$")
_NUMBER = r"-?\d+(?:\.\d+)?(?:e[+-]\d+)?"
_MOVE = re.compile(
    rf"[Ii]t moves ({_NUMBER})% of rows"
    rf"(?:, and takes the mean of (.+?) from ({_NUMBER}) to ({_NUMBER}))?\.",
    re.DOTALL,
)
_WINDOWS = re.compile(r"The [\d,]+ rows within (.+) stand for the value that is held", re.DOTALL)


def upgraded(content: dict[str, Any], kind: str) -> dict[str, Any]:
    """Return the content in the form of version 2. The record of the study stays as it was."""
    # Nothing in the file tells a count from a temperature, so only a risk keeps its E-values.
    is_risk = content["outcome"]["is_proportion"]
    return content | {"is_risk_or_rate": is_risk} if kind == "result" else content


def as_written(content: Any, sha256: Any) -> bool | None:
    """Return whether the content is that of its checksum, or None if that cannot be settled.

    Whole numbers that another tool has reprinted get their types back, in place. The format fixes
    most of these. For the rest, the likeliest choices are tried first.
    """
    if hashlib.sha256(_text(content)).hexdigest() == sha256:
        return True
    wholes = list(_whole_numbers(content, ()))
    if len({type(whole.value) for whole in wholes if 0 < abs(whole.value) < 1e15}) > 1:
        return False  # It has both 1 and 1.0, as it was written, so some value has changed.
    doubtful, marker = [], uuid.uuid4().hex
    for whole in wholes:
        whole.put(marker if len(whole.spellings) > 1 else whole.spellings[0])
        doubtful += [whole] * (len(whole.spellings) > 1)
    start, *pieces = _text(content).split(_text(marker))
    found, is_complete = _search(start, pieces, doubtful, sha256)
    for position, whole in enumerate(doubtful):
        whole.put(whole.spellings[position in (found or ())])
    if found is not None:
        return True
    # A tool that reads all numbers as doubles has rounded any longer integer for good.
    return False if is_complete and all(abs(x.value) < 2**53 for x in doubtful) else None


@dataclass(frozen=True)
class _WholeNumber:
    """A whole number in a file, with its place and what it may have been written as."""

    parent: Any
    key: Any
    name: str  # of the field that holds it
    value: float
    spellings: tuple[float, ...]  # one, or two with the likelier first

    def put(self, value: Any) -> None:
        self.parent[self.key] = value


def _whole_numbers(parent: Any, path: tuple[str, ...]) -> Iterator[_WholeNumber]:
    """Yield the whole numbers in a JSON value, in the order in which the checksum reads them."""
    is_object = isinstance(parent, dict)
    for key in sorted(parent) if is_object else range(len(parent)):
        value, names = parent[key], (*path, str(key)) if is_object else path
        if isinstance(value, dict | list):
            yield from _whole_numbers(value, names)
        elif type(value) in (int, float) and value == int(value):
            yield _WholeNumber(parent, key, names[-1], value, _spellings(value, names))


def _spellings(value: float, names: tuple[str, ...]) -> tuple[float, ...]:
    field = names[1] if names[0] == "study" else names[-1]
    is_count = field == "parameters" and _INTEGER_PARAMETERS.fullmatch(names[-1])
    if is_count or _ALWAYS_INTEGERS.fullmatch(field):
        return (int(value),)
    if _OF_ANY_TYPE.fullmatch(field):
        return (int(value), float(value))[:: -1 if _LIKELY_FLOATS.fullmatch(names[-1]) else 1]
    # JavaScript drops the sign of a zero, which a covariance's root may have.
    is_unsigned = field == "covariance_root" and type(value) is int and value == 0
    return (0.0, -0.0) if is_unsigned else (float(value),)


def _search(
    start: bytes, pieces: list[bytes], doubtful: list[_WholeNumber], sha256: Any
) -> tuple[set[int] | None, bool]:
    """Return the numbers that need their second spelling, if found, and whether all were tried.

    The text is `start`, and then each doubtful number followed by its piece.
    """
    options = [
        [_text(spelling) + piece for spelling in whole.spellings]
        for whole, piece in zip(doubtful, pieces, strict=True)
    ]
    by_name: dict[str, list[int]] = {}
    for position, whole in enumerate(doubtful):
        by_name.setdefault(whole.name, []).append(position)
    most = min(_MOST_TRIES, _MOST_HASHED // (1 + sum(map(len, pieces))))
    hashed_start = hashlib.sha256(start)
    # Numbers of one name mostly have one type, so they are first changed together.
    for groups in list(by_name.values()), [[position] for position in range(len(doubtful))]:
        choices = (combinations(groups, size) for size in range(len(groups) + 1))
        for choice in islice(chain.from_iterable(choices), most):
            changed, hashed = set(chain.from_iterable(choice)), hashed_start.copy()
            hashed.update(b"".join([both[j in changed] for j, both in enumerate(options)]))
            if hashed.hexdigest() == sha256:
                return changed, True
    return None, 2 ** len(doubtful) <= most


def _text(content: Any) -> bytes:
    return json.dumps(content, sort_keys=True, separators=(",", ":"), allow_nan=False).encode()


def is_of_version_1(study: dict[str, Any]) -> bool:
    """Return whether a study's record was made in version 1, even if it was saved again since."""
    return "moves" not in study


def without_digests(value: Any, key: str = "") -> Any:
    """Return the settings of a question with each of the user's functions given by name alone."""
    if isinstance(value, dict):
        return {name: without_digests(item, name) for name, item in value.items()}
    if isinstance(value, list):
        return [without_digests(item) for item in value]
    is_function = isinstance(value, str) and _TAKES_A_FUNCTION.fullmatch(key)
    return _DIGEST.sub("", value) if is_function else value


def quoted_windows(answer: Answer, mediators: Any) -> dict[str, float]:
    """Return the half-width of each held mediator's window, to the three digits of its sentence."""
    sentence = _WINDOWS.match(answer.words.effects[-1]) if answer.words.effects else None
    if sentence is None:
        return {}
    names = (str(tuple(name) if isinstance(name, list) else name) for name in mediators)
    found = {
        name: re.search(rf"(?:^|, )({_NUMBER}) of {re.escape(name)}(?:, |$)", sentence[1])
        for name in names
    }
    return {name: float(match[1]) for name, match in found.items() if match}


@dataclass(frozen=True)
class QuotedMove:
    """What an answer's words say that the intervention did to one exposure."""

    column: str | None  # None if its levels have no mean; "the exposure" for a mean over visits
    share: float  # of the rows that are moved
    shift: float  # of the mean
    rounding: float  # the most by which `shift` is off, since the means have four digits
    spread: float  # about the most by which the moves of single rows could vary


def quoted_moves(answer: Answer) -> list[QuotedMove]:
    """Return the moves that an answer's words quote. That of a further question quotes none."""
    moves = []
    for share, column, *ends in _MOVE.findall(answer.words.question):
        before, after = (float(end or 0) for end in ends)
        rounding = sum(
            5 * 10.0 ** (math.floor(math.log10(abs(x))) - 4) for x in (before, after) if x
        )
        spread = _spread(column, " ".join(answer.data))
        shift = after - before
        moves.append(QuotedMove(column or None, float(share) / 100, shift, rounding, spread))
    return moves


def _spread(column: str, description: str) -> float:
    """Return about the standard deviation of a continuous exposure, or the range of its levels."""
    name = "exposure [^;]*?" if column == "the exposure" else re.escape(column)
    spreads = []
    for kind, text in re.findall(rf" {name} \((continuous|discrete)([^)]*)\)", description):
        if numbers := [*map(float, re.findall(_NUMBER, text))]:
            is_range = kind == "continuous"
            spreads.append(
                (numbers[1] - numbers[0]) / 6 if is_range else max(numbers) - min(numbers)
            )
    return max(spreads, default=0) or 1

"""Hold warnings back, so that they can travel from a worker or a cache and be raised again."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

Notice = tuple[type[Warning], str]


@contextmanager
def collect_warnings() -> Iterator[list[Notice]]:
    """Hold warnings back, each once, for the caller to pass on."""
    notices: list[Notice] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            yield notices
        finally:
            notices.extend(dict.fromkeys((each.category, str(each.message)) for each in caught))


def emit(notices: list[Notice], stacklevel: int = 3) -> None:
    for category, message in notices:
        warnings.warn(message, category, stacklevel=stacklevel)


@contextmanager
def recording_warnings() -> Iterator[list[str]]:
    """Keep the text of warnings that concern results, and pass all on even if the work fails."""
    texts: list[str] = []
    notices: list[Notice] = []
    try:
        with collect_warnings() as notices:
            yield texts
    finally:
        texts += [
            f"{category.__name__}: {text}"
            for category, text in notices
            if not issubclass(category, DeprecationWarning | ResourceWarning | ImportWarning)
        ]
        emit(notices, stacklevel=5)

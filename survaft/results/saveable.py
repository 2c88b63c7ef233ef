"""The ``save`` method, and pickling."""

from __future__ import annotations

import os
import shutil
import uuid
from pathlib import Path
from typing import IO, ClassVar, Protocol, Self


class Store(Protocol):
    """The file format. It knows every model, so it lies above results and attaches itself."""

    def write(self, results: Saveable, file: IO[bytes], remove_data: bool) -> None: ...

    def reduce(self, results: Saveable) -> tuple[object, ...]: ...

    def restore(self, results: Saveable, state: dict[str, object]) -> None: ...


class Saveable:
    """Mixed into fit, path and cross-validation results."""

    _store: ClassVar[Store]

    def __reduce__(self) -> tuple[object, ...]:
        return self._store.reduce(self)

    def __setstate__(self, state: dict[str, object]) -> None:
        self._store.restore(self, state)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def save(self, path: str | os.PathLike[str], remove_data: bool = False) -> None:
        """Write a file that :func:`survaft.load` opens. A failure leaves any old file whole.

        Parameters
        ----------
        path : str or path
        remove_data : bool
            Leave out the training rows. Summaries and predictions for new data still work. What
            remains is listed in the manual, under saving.
        """
        target = Path(path).resolve()
        draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
        try:
            with open(draft, "xb") as file:
                if target.exists():
                    shutil.copymode(target, draft)
                self._store.write(self, file, remove_data)
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, target)
        except FileNotFoundError:
            raise FileNotFoundError(f"There is no folder {target.parent} to save in.") from None
        finally:
            draft.unlink(missing_ok=True)

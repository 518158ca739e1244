"""What a job tells the user, in the command's spelling: its lines, its notes, and the library's warnings."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from coevolve_torch.support.errors import CoevolveWarning
from coevolve_torch.support.messages import for_command


class Voice:
    """It prints only if `audible`. `notes` has each note once, as plain text.

    A printed result repeats its own warnings, and is printed after they were raised. So a warning is kept as a note at
    once, but is shown only at the end, and only if nothing has said it by then.
    """

    def __init__(self, audible: bool) -> None:
        self.audible = audible
        self.notes: list[str] = []
        self._said: list[str] = []
        self._warnings: list[str] = []

    def say(self, text: object) -> None:
        if self.audible:
            line = for_command(str(text))
            self._said.append(line)
            print(line, flush=True)

    def keep(self, notes: Iterable[str]) -> None:
        """Add to the notes without printing, as for those of a result that is printed."""
        for note in map(for_command, notes):
            if note in self.notes:  # a warning was kept when it was raised, and now takes its place in the result
                self.notes.remove(note)
            self.notes.append(note)

    def note(self, text: str) -> None:
        """Print it, and keep it."""
        self.keep([text])
        self.say(f"  {for_command(text)}")

    @contextmanager
    def catching_warnings(self) -> Iterator[None]:
        """Take our own warnings from Python, which would show a line of source with each. Others pass."""
        with warnings.catch_warnings():
            show_other = warnings.showwarning

            def catch(message: Any, *place: Any, **keywords: Any) -> None:
                if not isinstance(message, CoevolveWarning):
                    show_other(message, *place, **keywords)
                    return
                self._warnings.append(message.message)
                self.keep([message.message])

            warnings.showwarning = catch
            warnings.simplefilter("always", CoevolveWarning)  # as each job of a sweep needs its own
            try:
                yield
            finally:
                self.show_warnings()

    def show_warnings(self) -> None:
        """Those that nothing has said yet."""
        while self._warnings:
            warning = self._warnings.pop(0)
            spelled = for_command(warning)
            if not any(spelled in line or warning in line for line in self._said):
                self.say(f"Warning: {spelled}")


def spelled_for_command(content: Any) -> Any:
    """Nested mappings and lists, with each message in them as plain text."""
    if isinstance(content, dict):
        return {key: spelled_for_command(value) for key, value in content.items()}
    if isinstance(content, list | tuple):
        return [spelled_for_command(value) for value in content]
    return for_command(content) if isinstance(content, str) else content

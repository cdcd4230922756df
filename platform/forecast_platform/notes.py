"""What a user is told about the data or the result. A note is text, and a warning is a kind of note."""

from typing import Any, Self

_PREFIX = "Warning: "


class WarningNote(str):
    """A note that the user should act on. It reads as its `message`, after the word Warning."""

    message: str

    def __new__(cls, message: str) -> Self:
        note = super().__new__(cls, _PREFIX + message)
        note.message = message
        return note

    def __add__(self, more: str) -> Self:
        return type(self)(self.message + more)

    def format(self, *args: object, **kwargs: object) -> Self:
        return type(self)(self.message.format(*args, **kwargs))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.message,)


def stored_note(text: str) -> str:
    """Files hold notes as plain text. This gives one its kind back."""
    return WarningNote(text.removeprefix(_PREFIX)) if text.startswith(_PREFIX) else text

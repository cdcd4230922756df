"""What the doctor found."""

from dataclasses import asdict, dataclass
from typing import Any


@dataclass(frozen=True)
class Finding:
    name: str
    ok: bool
    detail: str
    """What was found. For a failure, its cause and its remedy."""


@dataclass(frozen=True)
class Diagnosis:
    """The outcome of each of the doctor's checks."""

    checks: tuple[Finding, ...]

    @property
    def ok(self) -> bool:
        return all(check.ok for check in self.checks)

    def to_dict(self) -> dict[str, Any]:
        return {"ok": self.ok, "checks": [asdict(check) for check in self.checks]}

    def __str__(self) -> str:
        lines = [f"{'ok' if c.ok else 'FAILED':<6}  {c.name:<8}  {c.detail}" for c in self.checks]
        failed = ", ".join(check.name for check in self.checks if not check.ok)
        return "\n".join([*lines, "", f"Failed: {failed}." if failed else "Every check passed."])

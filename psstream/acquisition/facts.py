"""What is stated about a scan, what was decided and why, and the one rule that leads from one to the other.

None of it names the patient.
"""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, Protocol, TypeVar

_Value = TypeVar("_Value", bound=Hashable)

Source = Literal["setting", "sequence", "header", "data", "assumed"]
"""Where a fact comes from. "header" includes the readouts' own; "assumed" is what nothing states or shows."""


class Claim(NamedTuple):
    """What a source says. `speaker` names it in a sentence, as in "the setting tick"."""

    source: Source
    speaker: str
    value: Any

    def __str__(self) -> str:
        return f"{self.speaker} says {self.value:{'g' if isinstance(self.value, float) else ''}}"


@dataclass(frozen=True)
class Stated:
    """What settings and a sequence file say, by the settings' names. A default leaves it to the scan.

    Attributes
    ----------
    tick, readout_ms
        The unit of the time stamps, and the time from one readout to the next, in ms.
    navigator
        "auto"; "flag", if flag 23 marks them all; "none"; or their line numbers.
    frame
        Seconds.
    """

    tick: float | None = None
    readout_ms: float | None = None
    centreline: int | None = None
    centresample: int | None = None
    oversampling: float = 1.0
    orientation: str = "auto"
    angle: float | None = None
    turns: int | None = None
    trajectoryunits: str = "auto"
    navigator: str | tuple[int, ...] = "auto"
    frame: float | None = None
    delays: str = "auto"
    sources: Mapping[str, Source] = field(default_factory=dict)

    def adding(self, source: Literal["setting", "sequence"], **values: Any) -> "Stated":
        """Add what a source says, in any order: a setting beats a sequence. A default says nothing."""
        said = {
            name: value
            for name, value in values.items()
            if value != getattr(Stated, name) and (source == "setting" or name not in self.sources)
        }
        return replace(self, **said, sources={**self.sources, **dict.fromkeys(said, source)})

    def claims(self, name: str) -> list[Claim]:
        """Give what is stated of one thing, if anything, to go ahead of the header's claims."""
        if name not in self.sources:
            return []
        speaker = f"the setting {name}" if self.sources[name] == "setting" else "the sequence"
        return [Claim(self.sources[name], speaker, getattr(self, name))]


@dataclass(frozen=True)
class Remark:
    """A text for the user. A warning means that the scan contradicts itself, or that data were lost."""

    level: Literal["info", "warning"]
    text: str


@dataclass(frozen=True)
class Omitted:
    """A readout that stays out of the image: dropped ones are faulty, skipped ones are not image data."""

    kind: Literal["dropped", "skipped"]
    reason: str


@dataclass(frozen=True)
class Fact:
    """One part of the description: its value and source, what each witness said, and what must be told."""

    topic: str
    value: int | float | str
    source: Source
    evidence: tuple[str, ...]
    remark: Remark | None = None

    def as_json(self) -> dict[str, Any]:
        """Give the fact's entry in the status."""
        doubt = self.remark.text if self.remark and self.remark.level == "warning" else None
        return {"value": self.value, "source": self.source, "evidence": list(self.evidence), "doubt": doubt}


class Witness(Protocol):
    """What the data show of one thing. As a string, it says so: "the data peak at 12"."""

    def refutes(self, value: Any) -> bool:
        """Say whether the data prove a value wrong. What they have not shown yet proves nothing."""

    def instead(self, allowed: Sequence[Any]) -> Any:
        """Give the best of the lesser claims that are not refuted, or else a value of the data's own."""


def settle(topic: str, setting: str, claims: Sequence[Claim], witness: Witness | None) -> Fact:
    """Apply the rule: the most trusted claim, which is the first, stands until the data prove it wrong.

    A setting stands even then, with a warning. So does a sequence file, without one: its values are
    computed from the gradients, and the file has been held against the readouts as a whole.
    """
    first = claims[0]
    evidence = (*map(str, claims), str(witness or "the data show nothing clear"))
    if witness is None or first.source == "sequence" or not witness.refutes(first.value):
        return Fact(topic, first.value, first.source, evidence)
    dispute = f"{first.speaker} puts the {topic} at {first.value}, but {witness}"
    if first.source == "setting":
        text = f"{dispute}; the setting is followed, so leave it at auto if unsure"
        return Fact(topic, first.value, "setting", evidence, Remark("warning", text))
    value = witness.instead([claim.value for claim in claims if not witness.refutes(claim.value)])
    text = f"{dispute}, so the likeliest value, {value}, is used; set {setting} to overrule that"
    return Fact(topic, value, "data", evidence, Remark("warning", text))


def majority(values: Iterable[_Value]) -> _Value:
    """Give the commonest value; of equals, the earliest."""
    return Counter(values).most_common(1)[0][0]

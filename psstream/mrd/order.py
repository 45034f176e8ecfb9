"""The order in which a client may send its messages."""

from enum import Enum

from .messages import (
    Acquisition,
    Close,
    ConfigName,
    ConfigText,
    DependencyAnswer,
    ErrorText,
    HeaderText,
    Image,
    Message,
    MrdError,
    Query,
    Response,
    Text,
    Waveform,
)


class Phase(Enum):
    """How far a stream has come; the value places a stray message in an error."""

    START = "before the header"
    CONFIGURED = "after the config and before the header"
    DESCRIBED = "after the header"
    DATA = "among the readouts"
    CLOSED = "after CLOSE"


_OPEN = (Phase.START, Phase.CONFIGURED, Phase.DESCRIBED, Phase.DATA)
_CONFIG = {Phase.START: Phase.CONFIGURED}
_DATA = dict.fromkeys((Phase.DESCRIBED, Phase.DATA), Phase.DATA)
_ANY_TIME = {phase: phase for phase in _OPEN}

# For each message, its name in errors and where it leads from each phase that allows it.
# The config is optional because ISMRMRD's own stream tools send none.
_RULES: dict[type, tuple[str, dict[Phase, Phase]]] = {
    ConfigName: ("a config name", _CONFIG),
    ConfigText: ("a config text", _CONFIG),
    HeaderText: ("a header", dict.fromkeys((Phase.START, Phase.CONFIGURED), Phase.DESCRIBED)),
    Acquisition: ("a readout", _DATA),
    Waveform: ("a waveform", _DATA),
    Text: ("a text message", _ANY_TIME),
    Query: ("a query", _ANY_TIME),
    Close: ("CLOSE", dict.fromkeys(_OPEN, Phase.CLOSED)),
    Image: ("an image", {}),
    ErrorText: ("an error message", {}),
    Response: ("a response", {}),
    DependencyAnswer: ("a dependency answer", {}),
}


class Order:
    """Follows a stream of raw data: one config at most, one header, readouts and waveforms, CLOSE."""

    def __init__(self) -> None:
        self.phase = Phase.START

    def advance(self, message: Message) -> None:
        """Take the next message, or raise `MrdError` if it may not come now."""
        name, moves = _RULES[type(message)]
        phase = moves.get(self.phase)
        if phase is not None:
            self.phase = phase
        elif moves:
            raise MrdError(f"{name} came {self.phase.value}; the order is config, header, readouts, CLOSE")
        else:
            raise MrdError(f"{name} came where raw data are expected; psstream reconstructs readouts")

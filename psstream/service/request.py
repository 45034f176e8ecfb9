"""What a client asks for, gathered from its config message and its JSON."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from psstream.mrd import CHAIN_PARAMETERS, Config, ScanHeader
from psstream.pipeline import Chain, Settings, json_parameters
from psstream.service.engine import Engine


@dataclass
class Request:
    """A config, and the parameters that came with it or after it."""

    config: Config = field(default_factory=Config)
    parameters: dict[str, Any] | None = None

    def add_json(self, text: str) -> bool:
        """Take the JSON settings, unless some have come already."""
        if self.parameters is not None:
            return False
        self.parameters = json_parameters(text)
        return True

    def chain(self, engine: Engine) -> Chain:
        """Find the chain that was asked for."""
        name = self.config.name
        for parameter in CHAIN_PARAMETERS:
            name = str((self.parameters or {}).get(parameter) or name)
        return engine.select(name)

    def settings(self, engine: Engine, header: ScanHeader | None, warn: Callable[[str], object]) -> Settings:
        """Combine the server's settings with the scan's own."""
        chain = self.chain(engine)
        text = json.dumps({"parameters": self.parameters}) if self.parameters else None
        return chain.resolve(engine.settings_for(chain), header, text, warn)

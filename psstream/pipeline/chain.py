"""A chain: gadgets in order, and the values of their settings."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from types import MappingProxyType
from typing import Any

from psstream.mrd import CHAIN_PARAMETERS, ScanHeader
from psstream.pipeline.errors import ConfigError
from psstream.pipeline.gadget import Gadget
from psstream.pipeline.settings import Setting, Settings, json_parameters, unknown_setting


@dataclass(frozen=True)
class Link:
    """A gadget's place in a chain. With `thread`, it and those after it run behind a queue."""

    name: str
    gadget: type[Gadget]
    thread: bool = False


@dataclass(frozen=True)
class Chain:
    """A description of a chain, from which any number of scans can be run."""

    name: str
    links: tuple[Link, ...]
    values: Mapping[str, Any] = field(default_factory=dict)

    @cached_property
    def declared(self) -> dict[str, Setting]:
        """Every setting of its gadgets, by name."""
        declared: dict[str, Setting] = {}
        for link in self.links:
            for setting in link.gadget.settings:
                if declared.setdefault(setting.name, setting) != setting:
                    raise ConfigError(f"gadget '{link.name}' declares '{setting.name}' anew, differently")
        return declared

    def resolve(
        self,
        overrides: Mapping[str, Any] | None = None,
        header: ScanHeader | None = None,
        json_text: str | None = None,
        warn: Callable[[str], object] = lambda text: None,
        fixed: Mapping[str, Any] | None = None,
    ) -> Settings:
        """Combine the sources of settings, weakest first: defaults, chain file, then the arguments.

        An unknown name is an error in the chain file and in `overrides`, is passed to `warn` if it is
        in the JSON, and is ignored in the header, which holds the sequence's own parameters too.
        """
        declared = self.declared
        given = [(name, setting.default) for name, setting in declared.items()]
        for name, value in (*self.values.items(), *(overrides or {}).items()):
            if name not in declared:
                raise ConfigError(unknown_setting(name, declared))
            given.append((name, value))
        if header is not None:
            given += [(name, value) for name, value in header.user_parameters.items() if name in declared]
        for name, value in (json_parameters(json_text) if json_text else {}).items():
            if name in declared:
                given.append((name, value))
            elif name not in CHAIN_PARAMETERS:
                warn(unknown_setting(name, declared))
        given += [(name, value) for name, value in (fixed or {}).items() if name in declared]
        settings = MappingProxyType({name: declared[name].parse(value) for name, value in given})
        for link in self.links:
            link.gadget.check(settings)
        return settings

    def warm_up(self) -> None:
        """Do every gadget's slow preparation now, so that the first scan does not wait for it."""
        for link in self.links:
            link.gadget.warm_up()

"""What a client means by its config message."""

import json
import re
from dataclasses import dataclass
from typing import Literal
from xml.etree.ElementTree import Element

from .messages import ConfigName, ConfigText, MrdError
from .text import parse_xml, quote

# Open Recon chooses the chain among the JSON parameters; the later one wins unless it is empty.
CHAIN_PARAMETERS = ("config", "customconfig")

_NOISE_FILE_PREFIX = "GadgetronNoiseCovarianceMatrix_"
_ONLY_A_DECLARATION = re.compile(r"(<\?xml[^>]*\?>)?")

# Names under which Gadgetron's clients ask for something other than images.
_NOISE_CONFIGS = (
    "default_measurement_dependencies.xml",
    "default_measurement_dependencies_ismrmrd_storage.xml",
)
_CHECK_CONFIGS = ("isalive.xml", "gtquery.xml", "NoiseSummary.xml")


@dataclass(frozen=True)
class Config:
    """A client's request.

    Attributes
    ----------
    purpose
        A "scan" to reconstruct; an adjustment scan whose "noise" is to be kept; a "check" that the server is
        there; a "noise query"; or a "foreign" chain of Gadgetron's gadgets.
    name
        The chain asked for, empty for the default one. In a noise query, the measurement id.
    parameters
        Settings that came with it, as JSON text.
    external
        The client is Gadgetron, which is using us as an external module.
    """

    purpose: Literal["scan", "noise", "check", "noise query", "foreign"] = "scan"
    name: str = ""
    parameters: str | None = None
    external: bool = False


def is_json(text: str) -> bool:
    """Tell settings from a line for the log. Broken JSON counts as settings, so that it is reported."""
    return text.lstrip().startswith("{") or '"parameters"' in text


def read_config(message: ConfigName | ConfigText) -> Config:
    """Work out what a config message asks for."""
    if isinstance(message, ConfigName):
        return _by_name(message.name.strip())
    text = message.text.strip()
    if _ONLY_A_DECLARATION.fullmatch(text):
        # This is what Gadgetron sends for an <external> node that has no <configuration>.
        return Config(external=True)
    if text.startswith("<"):
        return _by_xml(parse_xml(text, "the config text"))
    return Config(parameters=text) if is_json(text) else _by_name(text)


def _by_name(name: str) -> Config:
    if name in _NOISE_CONFIGS:
        return Config("noise")
    return Config("check" if name in _CHECK_CONFIGS else "scan", name)


def _by_xml(root: Element) -> Config:
    for gadget in root.iter("gadget"):
        if gadget.findtext("classname", "").strip() == "NoiseSummaryGadget":
            noise_file = dict(map(_property, gadget.findall("property"))).get("noise_file", "")
            return Config("noise query", noise_file.removeprefix(_NOISE_FILE_PREFIX))
    if root.tag == "gadgetronStreamConfiguration" or root.find("stream") is not None:
        return Config("foreign")
    if root.tag != "configuration":
        raise MrdError(f"the config text's root element is {quote(root.tag)}, not 'configuration'")
    parameters = dict(map(_property, root))
    return Config(parameters=json.dumps({"parameters": parameters}) if parameters else None, external=True)


def _property(element: Element) -> tuple[str, str]:
    """Read either of Gadgetron's forms of <property>, or plain <rank>16</rank>."""
    if element.tag != "property":
        return element.tag, (element.text or "").strip()
    name, value = (element.get(part) or element.findtext(part, "") for part in ("name", "value"))
    return name.strip(), value.strip()

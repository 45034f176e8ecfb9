"""Print the Open Recon label of the container image, made from the declared settings."""

import argparse
import base64
import datetime
import json
import sys
from collections.abc import Mapping
from typing import Any

import psstream
from psstream.cli.common import add_settings, overrides
from psstream.pipeline import Chain, Setting, find_chains
from psstream.pipeline.settings import unknown_setting

# Open Recon shows 14 parameters, and one of them is the choice of config.
_MOST_SETTINGS = 13
# What an operator changes from scan to scan comes first, then what mends a scan that is read wrongly. The
# others describe a sequence or a converter, once and for all, and can come in the header's user parameters.
_PREFERRED = (
    *("method", "output", "rank", "lambda", "hop", "history", "coils", "shading", "pixels"),
    *("navigator", "orientation", "frame", "centreline"),
)
_STEP = 0.1
_LARGEST_INT = 2**31 - 1
# The legal maker of an image is whoever builds it, so these have no default but the empty text.
_MAKER_FIELDS = ("manufacturer_address", "made_in", "material_number", "gtin", "udi")


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's options."""
    parser.epilog = "Settings given with --set become the defaults that the scanner shows and sends."
    parser.add_argument("--vendor", required=True, help="who builds the image and answers for it")
    parser.add_argument("--base64", action="store_true", help="print the label's value, not readable JSON")
    parser.add_argument("--show", metavar="NAME,...", help=f"the settings to offer, {_MOST_SETTINGS} at most")
    parser.add_argument(
        "--injector",
        choices=("image", "compleximage"),
        default="image",
        help="where the images enter the scanner's pipeline (default: image)",
    )
    add_settings(parser)
    regulatory = parser.add_argument_group("regulatory information, empty unless given")
    for name in _MAKER_FIELDS:
        regulatory.add_argument("--" + name.replace("_", "-"), default="", metavar="TEXT")


def run(arguments: argparse.Namespace) -> int:
    """Print the label."""
    chain = find_chains(arguments.chain).default
    given = overrides(arguments)
    chain.resolve(given)
    label = {
        "general": _general(arguments),
        "reconstruction": {
            "transfer_protocol": {"protocol": "ISMRMRD", "version": "1.4.1"},
            "port": 9002,
            "emitter": "raw",
            "injector": arguments.injector,
            "can_process_adjustment_data": True,
            # Whitening, the noise level and coil compression all need the samples as they were received.
            "require_readout_filter_off": True,
            "channel_compression": {"require_state": "off"},
            "can_use_gpu": False,
            "min_required_memory": 4096,
            "min_count_required_cpu_cores": 2,
            "content_qualification_type": "RESEARCH",
        },
        "parameters": _parameters(chain, {**chain.values, **given}, arguments.show),
    }
    if arguments.base64:
        print(base64.b64encode(json.dumps(label).encode()).decode())
    else:
        print(json.dumps(label, indent=2))
    return 0


def _general(arguments: argparse.Namespace) -> dict[str, Any]:
    if not arguments.vendor.strip():
        raise ValueError("--vendor is empty")
    return {
        "name": {"en": "psstream"},
        "id": "psstream",
        "version": psstream.__version__,
        "vendor": arguments.vendor,
        "information": {"en": "Streaming partial separable reconstruction of free-running cardiac MRI"},
        "regulatory_information": {
            "device_trade_name": "psstream",
            "production_identifier": psstream.__version__,
            "manufacture_date": f"{datetime.date.today():%Y/%m/%d}",
            "safety_advices": "Research software. Not a medical device, and not for diagnosis.",
            # The schema has no key for oversampling and forbids others, so only the operator can be asked.
            "special_operating_instructions": "Needs a 2-D Cartesian, radial or spiral real-time sequence, "
            "and readouts that keep their oversampling.",
            "additional_relevant_information": "",
            **{name: getattr(arguments, name) for name in _MAKER_FIELDS},
        },
    }


def _parameters(chain: Chain, values: Mapping[str, Any], show: str | None) -> list[dict[str, Any]]:
    declared = chain.declared
    if show is not None:
        names = list(dict.fromkeys(name.strip() for name in show.split(",") if name.strip()))
    else:
        # Those with a value must have a place. Of the unlisted ones, a chain's first describe the raw data.
        listed = [name for name in _PREFERRED if name in declared]
        others = [name for name in declared if name not in listed]
        kept = sorted(listed + others[::-1], key=lambda name: name not in values)[:_MOST_SETTINGS]
        names = [name for name in listed + others if name in kept]
        if left_out := ", ".join(name for name in declared if name not in kept):
            print(f"psstream: warning: no room for {left_out}; choose with --show", file=sys.stderr)
    if len(names) > _MOST_SETTINGS:
        raise ValueError(f"Open Recon has room for {_MOST_SETTINGS} settings, not {len(names)}")
    for name in names:
        if name not in declared:
            raise ValueError(unknown_setting(name, declared))
    for name in values:
        if name not in names and declared[name].parse(values[name]) != declared[name].parse(
            declared[name].default
        ):
            raise ValueError(f"'{name}' is set but not shown, so the scanner would never send its value")
    config = Setting("config", str, "psstream", "The chain of gadgets.", choices=("psstream",))
    return [
        _parameter(setting, values.get(setting.name, setting.default))
        for setting in (config, *(declared[name] for name in names))
    ]


def _parameter(setting: Setting, value: Any) -> dict[str, Any]:
    """Describe one field. The scanner sends every field's value, so its default must be exactly ours."""
    field = {"id": setting.name, "label": {"en": setting.name}, "information": {"en": setting.help}}
    parsed = setting.parse(value)
    if setting.choices:
        choices = ["auto"] * (setting.default is None) + list(setting.choices)
        options = [{"id": choice, "name": {"en": choice}} for choice in choices]
        return field | {"type": "choice", "values": options, "default": parsed or "auto"}
    if setting.default is not None:
        if setting.type is bool:
            return field | {"type": "boolean", "default": parsed}
        numbers = {"default": parsed, "minimum": setting.minimum, "maximum": setting.maximum}
        if setting.type in (int, float) and all(_fits(number, setting.type) for number in numbers.values()):
            kind = "int" if setting.type is int else "double"
            return field | {"type": kind} | {key: setting.type(number) for key, number in numbers.items()}
    # A number field cannot say "auto" or 0.25; a text field can, and the server reads numbers from text.
    if setting.minimum is not None and setting.maximum is not None:
        field["information"] = {"en": f"{setting.help} ({setting.minimum:g} to {setting.maximum:g})"}
    text = ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    return field | {"type": "string", "default": "auto" if value is None else text}


def _fits(number: float | None, kind: type) -> bool:
    # Divided in floating point, as schema validators do: they reject 0.3 as a multiple of 0.1.
    return number is not None and (
        abs(number) <= _LARGEST_INT if kind is int else (number / _STEP).is_integer()
    )

"""Writing a scan's XML header."""

from .header import Encoding, ScanHeader, Space, parse_header
from .text import escape

# The schema requires a field strength and a patient position, which nothing here uses: 3 T, head first.
_RESONANCE_HZ = 127_740_000
_PATIENT_POSITION = "HFS"
_LIMIT_ORDER = (
    *(f"kspace_encoding_step_{step}" for step in range(3)),
    *("average", "slice", "contrast", "phase", "repetition", "set", "segment"),
    *(f"user_{index}" for index in range(8)),
)


def header_xml(header: ScanHeader) -> bytes:
    """Build schema-valid XML from the fields of `header`."""
    parts = [
        _measurement(header),
        _system(header),
        _group("experimentalConditions", _leaves(H1resonanceFrequency_Hz=_RESONANCE_HZ)),
        *map(_encoding, header.encodings),
        _group(
            "sequenceParameters",
            _leaves(TR=header.repetition_time_ms, echo_spacing=header.echo_spacing_ms),
            _leaves(diffusionDimension=header.diffusion_dimension),
        ),
        _user_parameters(header),
    ]
    body = "\n".join(filter(None, parts))
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        f'<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">\n{body}\n</ismrmrdHeader>\n'
    ).encode()


def header_bytes(header: ScanHeader | bytes) -> bytes:
    """Give the XML to send or store: the original document, unless a field has been replaced since."""
    if isinstance(header, bytes):
        return header
    if header.xml and parse_header(header.xml) == header:
        return header.xml
    return header_xml(header)


def _group(tag: str, *children: str) -> str:
    content = "".join(children)
    return f"<{tag}>{content}</{tag}>" if content else ""


def _leaves(**values: object) -> str:
    return "".join(
        f"<{tag}>{escape(str(value))}</{tag}>" for tag, value in values.items() if value is not None
    )


def _measurement(header: ScanHeader) -> str:
    if not header.measurement_id and not header.noise_dependency:
        return ""
    dependency = _leaves(dependencyType="Noise", measurementID=header.noise_dependency)
    return _group(
        "measurementInformation",
        _leaves(measurementID=header.measurement_id, patientPosition=_PATIENT_POSITION),
        _group("measurementDependency", dependency) if header.noise_dependency else "",
    )


def _system(header: ScanHeader) -> str:
    return _group(
        "acquisitionSystemInformation",
        _leaves(
            systemVendor=header.system_vendor,
            relativeReceiverNoiseBandwidth=header.relative_noise_bandwidth,
            receiverChannels=header.receiver_channels,
        ),
        *(
            _group("coilLabel", _leaves(coilNumber=number, coilName=name))
            for number, name in enumerate(header.coil_labels)
        ),
    )


def _space(tag: str, space: Space) -> str:
    return _group(
        tag,
        _group("matrixSize", _leaves(**dict(zip("xyz", space.matrix, strict=True)))),
        _group("fieldOfView_mm", _leaves(**dict(zip("xyz", space.field_of_view_mm, strict=True)))),
    )


def _encoding(encoding: Encoding) -> str:
    limits = "".join(
        _group(name, _leaves(minimum=limit.minimum, maximum=limit.maximum, center=limit.center))
        for name in _LIMIT_ORDER
        if (limit := encoding.limits.get(name))
    )
    factors = _leaves(kspace_encoding_step_1=encoding.acceleration, kspace_encoding_step_2=1)
    parallel = _group("accelerationFactor", factors) + _leaves(calibrationMode=encoding.calibration_mode)
    if encoding.multiband > 1:
        bands = _leaves(deltaKz=0, multiband_factor=encoding.multiband, calibration="other")
        parallel += _group(
            "multiband", _group("spacing", _leaves(dZ=0)), bands, _leaves(calibration_encoding=0)
        )
    is_parallel = encoding.acceleration > 1 or encoding.calibration_mode or encoding.multiband > 1
    return _group(
        "encoding",
        _space("encodedSpace", encoding.encoded),
        _space("reconSpace", encoding.recon),
        f"<encodingLimits>{limits}</encodingLimits>",
        _leaves(trajectory=encoding.trajectory),
        _group("trajectoryDescription", _leaves(identifier=encoding.description)),
        _group("parallelImaging", parallel) if is_parallel else "",
    )


def _user_parameters(header: ScanHeader) -> str:
    return _group(
        "userParameters",
        *(
            _group(f"userParameter{kind}", _leaves(name=name, value=value))
            for kind in ("Long", "Double", "String")
            for name, value in header.user_parameters.items()
            if _kind(value) == kind
        ),
    )


def _kind(value: object) -> str:
    if isinstance(value, int) and not isinstance(value, bool):
        return "Long"
    return "Double" if isinstance(value, float) else "String"

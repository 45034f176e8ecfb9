"""Makes siemens_to_ismrmrd export a Pulseq file's hash, which its stock parameter maps leave out.

The converter takes one map and one stylesheet, and sites have their own, so the additions go into copies.
"""

import re

from psstream.sequence.interpreters import HASH_PARAMETER

_PLACE = f"siemens/DICOM/{HASH_PARAMETER}"
_FOR_THE_MAP = f"""
        <p><s>DICOM.{HASH_PARAMETER}</s> <d>{_PLACE.replace("/", ".")}</d></p>
    """
# The schema wants string parameters after the numbers, so this goes last.
_FOR_THE_STYLESHEET = f"""
                <xsl:if test="{_PLACE}">
                    <userParameterString>
                        <name>{HASH_PARAMETER}</name>
                        <value><xsl:value-of select="{_PLACE}"/></value>
                    </userParameterString>
                </xsl:if>
            """


def extended_map(text: str) -> str:
    """Make a parameter map take the hash from the raw file."""
    return _inserted(text, "parameters", _FOR_THE_MAP, "parameter map")


def extended_stylesheet(text: str) -> str:
    """Make a stylesheet put the hash among the header's user parameters."""
    return _inserted(text, "userParameters", _FOR_THE_STYLESHEET, "stylesheet")


def _inserted(text: str, element: str, addition: str, kind: str) -> str:
    # Blanked, not cut, so that places in it are places in the text.
    live = re.sub("<!--.*?-->", lambda comment: " " * len(comment[0]), text, flags=re.DOTALL)
    ends = list(re.finditer(rf"</{element}\s*>", live))
    if len(ends) != 1:
        raise ValueError(
            f"a {kind} of siemens_to_ismrmrd has one <{element}> element, and this has {len(ends)}"
        )
    if HASH_PARAMETER in live:
        return text
    return text[: ends[0].start()].rstrip() + addition + text[ends[0].start() :]

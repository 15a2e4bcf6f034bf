"""Parsing XML that may have come from anyone."""

import re
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from ...errors import InputError


def parse_xml(file: object, text: str) -> Element:
    try:
        # The text is already decoded, whatever its declaration says.
        root: Element = fromstring(re.sub(r"<\?xml\s[^\n>]*\?>", "", text), forbid_dtd=True)
    except DefusedXmlException:
        raise InputError(
            f"{file} has a DOCTYPE, where entities can read other files or fill the memory. "
            "Remove it, and write out any entities."
        ) from None
    except (ParseError, ValueError) as error:
        raise InputError(
            f"{file} is not valid XML: {error}. Correct it; a comment cannot stand inside a tag."
        ) from None
    return root

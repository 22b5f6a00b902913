"""The sections of a UPF file.

Version 1 is not XML, and many files of version 2 are not well formed, so tags are matched as text.
"""

import re
from collections import Counter, defaultdict
from typing import NamedTuple

from stdask.errors import InputError

_TAG = re.compile(r"""<(/?)(UPF|PP_\w+)((?:\.\d+)*)((?:"[^"]*"|'[^']*'|[^<>"'])*+)>""", re.I)
_ATTRIBUTE = re.compile(r"""\b(\w+)\s*=\s*(["'])(.*?)\2""", re.DOTALL)


class Section(NamedTuple):
    """The attributes of a tag, and the text that it encloses if it holds no other tags."""

    attributes: dict[str, str]
    text: str


class Sections:
    """The sections of a file, by name. PP_BETA.2 is a PP_BETA whose index is 2."""

    def __init__(self, text: str) -> None:
        # Free text may hold anything, also what looks like a tag.
        text = re.sub(r"<!--.*?(-->|\Z)", "", text, flags=re.DOTALL)
        text = re.sub(r"(<PP_INFO\s*>).*?(?=</PP_INFO|\Z)", r"\1", text, flags=re.DOTALL | re.I)
        self._by_name: defaultdict[str, list[Section]] = defaultdict(list)
        unclosed: Counter[str] = Counter()
        attributes: dict[str, str] = {}
        start = 0
        for tag in _TAG.finditer(text):
            closing, name, suffix, inside = tag[1], tag[2].upper(), tag[3], tag[4]
            if closing:
                unclosed[name] -= 1
                self._by_name[name].append(Section(attributes, text[start : tag.start()]))
                attributes = {}
            else:
                pairs = _ATTRIBUTE.findall(inside)
                attributes = {key.lower(): value.strip() for key, _, value in pairs}
                attributes |= {"index": suffix[1:]} if suffix else {}
                if inside.endswith("/"):
                    self._by_name[name].append(Section(attributes, ""))
                else:
                    unclosed[name] += 1
            start = tag.end()
        if +unclosed:
            raise InputError(f"is cut short: <{list(+unclosed)[-1]}> is never closed")
        if text[start:].lstrip().startswith("<"):
            raise InputError("is cut short: it ends inside a tag")

    def every(self, name: str) -> list[Section]:
        return self._by_name[name]

    def only(self, name: str) -> Section:
        sections = self.every(name)
        if len(sections) != 1:
            raise InputError(f"needs one <{name}> section, but has {len(sections)}")
        return sections[0]

    def text(self, name: str) -> str:
        """The text of a section, or nothing if the section is absent."""
        return " ".join(section.text for section in self.every(name))

"""The walk through a file: comments, section headers, and the choice between the fixed and free layouts."""

import re
from collections.abc import Callable, Container

from pdsolve.mps.data import MPSData
from pdsolve.mps.fields import split_fixed, split_free
from pdsolve.mps.sections import Sections
from pdsolve.mps.text import LineError, Text

Split = Callable[[str, str, Container[str]], list[str]]

_TABLES = {
    "ROWS": Sections.read_row,
    "COLUMNS": Sections.read_column,
    "RHS": Sections.read_right_side,
    "RANGES": Sections.read_range,
    "BOUNDS": Sections.read_bound,
    "QUADOBJ": Sections.read_triangle,
    "QSECTION": Sections.read_triangle,
    "QMATRIX": Sections.read_square,
}
# Sections of one value, which stands after the header or on the next line.
_SETTINGS = {
    "OBJSENSE": Sections.read_sense,
    "OBJSENS": Sections.read_sense,
    "OBJNAME": Sections.read_objective_name,
}
_UNSUPPORTED = {
    "QCMATRIX": "quadratic constraints",
    "CSECTION": "cones",
    "SOS": "special ordered sets",
    "SETS": "special ordered sets",
    "INDICATORS": "indicator constraints",
    "GENCONS": "general constraints",
    "PWLOBJ": "a piecewise-linear objective",
    "LAZYCONS": "lazy constraints",
    "USERCUTS": "user cuts",
}
_HEADERS = {"NAME", "ENDATA", *_TABLES, *_SETTINGS, *_UNSUPPORTED}
_SENSE_COMMENT = re.compile(r"\*\s*SENSE:\s*MAX", re.IGNORECASE)


def parse(text: Text) -> tuple[MPSData, list[str]]:
    """Gives a file's data, and the doubts that its reader should hear of.

    No file says which layout it has. The fixed one is strict enough that a free file cannot pass for it,
    so it is tried first. If both fail, the one that got further has found the real fault.
    """
    try:
        sections = _Parser(split_fixed).read(text)
    except LineError as fixed_error:
        try:
            sections = _Parser(split_free).read(text)
        except LineError as free_error:
            raise max(free_error, fixed_error, key=lambda error: error.line) from None
    return sections.finish(), sections.doubts


class _Parser:
    def __init__(self, split: Split) -> None:
        self.split = split
        self.sections = Sections()
        self.section = ""
        self.awaits_value = False
        self.sense_comment_line: int | None = None

    def read(self, text: Text) -> Sections:
        lines, number = text.lines(), 1
        for number, line in lines:
            self.sections.line = number
            try:
                self._read_line(line)
            except ValueError as error:
                # A fault in the last line of a file without ENDATA is only the place where it was cut.
                if self.section in ("", "ENDATA") or line.upper() == "ENDATA" or next(lines, None):
                    raise LineError(number, str(error)) from None
        if self.section != "ENDATA":
            state = "truncated: it ends without ENDATA" if self.section else "empty: it has no section"
            raise LineError(number, f"the file is {state}")
        if self.sense_comment_line and self.sections.sense is None:
            self.sections.doubts.append(
                f"line {self.sense_comment_line}: a comment says to maximize, but a file without OBJSENSE "
                "is minimized; add the line 'OBJSENSE MAX' before ROWS to maximize it"
            )
        return self.sections

    def _read_line(self, line: str) -> None:
        words = line.split()
        if line[0] == "*" or words[0] in ("*", "$", "#") or (not self.section and words[0][0] in "*#"):
            if _SENSE_COMMENT.match(line):
                self.sense_comment_line = self.sections.line
        elif self.section == "ENDATA":
            raise ValueError(f"{words[0][:40]!r} follows ENDATA, and would be ignored: move or remove it")
        elif self._is_header(words):
            self._open(words[0].upper(), line.lstrip()[len(words[0]) :].strip())
        elif self.section in _SETTINGS:
            self._read_setting(line.strip())
        elif self.section in _UNSUPPORTED:  # an empty one does no harm
            raise ValueError(
                f"section {self.section} holds {_UNSUPPORTED[self.section]}, which this reader does not take"
            )
        elif self.section not in _TABLES:
            raise ValueError(f"expected NAME or ROWS, got {line.strip()[:40]!r}: is this an MPS file?")
        elif len(words) == 1 and not line[0].isspace():
            raise ValueError(f"unknown section {line[:40]!r}")
        else:
            _TABLES[self.section](self.sections, self.split(line, self.section, self.sections.names))

    def _is_header(self, words: list[str]) -> bool:
        """Goes by the number of words and not by indentation, since a column or set may be called RHS."""
        keyword = words[0].upper()
        if keyword not in _HEADERS:
            return False
        if len(words) == 1 or words[1] in ("*", "$") or self.section not in _TABLES:
            return True
        takes_argument = keyword in ("QSECTION", *_SETTINGS, *_UNSUPPORTED)
        return takes_argument and len(words) in (2, 4) and words[0] not in self.sections.names

    def _open(self, section: str, argument: str) -> None:
        if self.awaits_value:
            raise ValueError(f"{self.section} has no value")
        if section == "QSECTION" and argument not in ("", self.sections.objective):
            raise ValueError(f"QSECTION is for row {argument!r}: only the objective may be quadratic")
        self.section, self.awaits_value = section, section in _SETTINGS
        if section == "NAME":
            self.sections.name = argument
        elif self.awaits_value and argument:
            self._read_setting(argument)
        elif section in _TABLES and section != "QSECTION" and argument[:1] not in ("", "*", "$"):
            raise ValueError(f"unexpected {argument[:40]!r} after {section}")

    def _read_setting(self, value: str) -> None:
        _SETTINGS[self.section](self.sections, value)
        self.awaits_value = False

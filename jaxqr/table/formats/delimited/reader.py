"""Split CSV and its relatives into rows."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from jaxqr.errors import InputError
from jaxqr.table.formats.delimited.decoding import decode
from jaxqr.table.formats.file import File
from jaxqr.table.layout.rows import NumberedRows
from jaxqr.table.options import ReadOptions
from jaxqr.table.strings import is_figure, shorten

_DELIMITERS = "\t;|,"  # a tie goes to the one least likely to be part of a value
_SAMPLE = 200
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)


def read_delimited(file: File, options: ReadOptions) -> NumberedRows:
    """The rows of a text file, each under the number of the line that it starts on."""
    text = decode(file.content, options.encoding)
    lines = text.split("\n")
    delimiter = options.delimiter
    if declared := _DECLARATION.fullmatch(lines[0]):
        delimiter = delimiter or declared[1]
        lines[0] = ""
    if options.header_line:  # Lines are blanked and not dropped, so that the others keep their numbers.
        for position in range(min(options.header_line - 1, len(lines))):
            lines[position] = ""
    sample = list(islice(filter(str.strip, lines), _SAMPLE))
    delimiter = delimiter or _detect_delimiter(sample)
    if delimiter == " ":
        lines = [line.strip() for line in lines]
    omits_row_names = _header_omits_row_names(sample, delimiter)
    if omits_row_names:
        first = next(position for position, line in enumerate(lines) if line.strip())
        lines[first] = '""' + delimiter + lines[first]
    if '"' not in text and delimiter != " " and not omits_row_names:
        return _split_unquoted(lines, delimiter)
    try:
        return NumberedRows.of(_records(lines, delimiter), delimiter)
    except InputError:
        # Spaces after a closing quote are harmless, but the strict parser stops at them.
        padding = re.compile(rf'" +(?={re.escape(delimiter)}|$)', re.MULTILINE)
        unpadded = padding.sub('"', "\n".join(lines)).split("\n")
        return NumberedRows.of(_records(unpadded, delimiter), delimiter)


def _split_unquoted(lines: list[str], delimiter: str) -> NumberedRows:
    """Split a file that has no quotes in one step, which is much faster than the csv module."""
    filler = delimiter + " \t\u00a0\u3000"
    numbers = [number for number, line in enumerate(lines, start=1) if line.strip(filler)]
    filled = [lines[number - 1] for number in numbers]
    widths = [line.count(delimiter) + 1 for line in filled]
    return NumberedRows(delimiter.join(filled).split(delimiter), numbers, widths, delimiter)


def _records(lines: list[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's line number and its fields, by the rules of quoted CSV."""
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True, strict=True)
    done = 0
    try:
        for row in reader:
            spans_lines = reader.line_num > done + 1
            if spans_lines and _swallowed_rows(lines[done : reader.line_num], delimiter, len(row)):
                raise csv.Error
            yield done + 1, row
            done = reader.line_num
    except csv.Error:
        raise InputError(
            f"line {done + 1} has a quote that is not closed at the end of its value: {shorten(lines[done])}. "
            'Close or remove it; a quote inside a quoted value is written twice ("").'
        ) from None


def _swallowed_rows(lines: list[str], delimiter: str, width: int) -> bool:
    """Whether a value that runs over several lines is really whole rows between two stray quotes."""
    return width > 2 and all(line.count(delimiter) == width - 1 for line in lines)


def _split_sample(sample: list[str], delimiter: str) -> list[list[str]]:
    lines = [line.strip(" ") for line in sample]
    try:
        return list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return []


def _detect_delimiter(sample: list[str]) -> str:
    """The delimiter that cuts the most lines into the same number of fields."""

    def agreeing(delimiter: str) -> int:
        widths = Counter(len(row) for row in _split_sample(sample, delimiter) if len(row) > 1)
        return max(widths.values(), default=0)

    best = max(_DELIMITERS, key=agreeing)
    # Spaces are too common in values to compete on equal terms.
    is_in_last_lines = all(best in line for line in sample[-2:])
    if not is_in_last_lines and agreeing(" ") > max(2 * agreeing(best), len(sample) / 2):
        return " "
    return best if agreeing(best) else ","


def _header_omits_row_names(sample: list[str], delimiter: str) -> bool:
    """Whether each row starts with a name that has no field in the header, as from R's write.table."""
    header, *body = _split_sample(sample, delimiter) or [[]]
    widths = {len(row) for row in body}
    if len(header) < 2 or widths != {len(header) + 1}:
        return False
    names_are_distinct = len({row[0] for row in body}) == len(body)
    last_field_is_used = any(row[-1] for row in body)
    starts_with_data = any(map(is_figure, body[0][1:]))
    # Unquoted, one comma too many on every line is more likely a decimal comma.
    may_be_decimal_comma = delimiter == "," and not sample[1].startswith('"')
    return names_are_distinct and last_field_is_used and starts_with_data and not may_be_decimal_comma

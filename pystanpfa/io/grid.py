"""The cells of a file before its header is known."""

from dataclasses import dataclass, field


@dataclass
class Grid:
    """Rows of stripped text, none of them empty.

    Attributes:
        name: The file, and the sheet if it has one.
        rows: The cells. Rows of a text file keep the lengths that they had there.
        lines: Each row's line or row number in the file.
        stores_numbers: True for a workbook, which stores numbers as numbers and not as text.
    """

    name: str
    rows: list[list[str]] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    stores_numbers: bool = False
    notes: list[str] = field(default_factory=list)

    @property
    def unit(self) -> str:
        return "row" if self.stores_numbers else "line"

    def add(self, line: int, cells: list[str]) -> None:
        stripped = [cell.strip() for cell in cells]
        if any(stripped):
            self.rows.append(stripped)
            self.lines.append(line)

    def place(self, row: int) -> str:
        return f"{self.name}, {self.unit} {self.lines[row]}"

"""What is known of one option. `--help` reads this, so it imports no numerical library."""

from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any, NamedTuple


class Kind(NamedTuple):
    """What stands for a flag's value in the help, and its type. A `list` flag can be repeated."""

    metavar: str
    type: type


SWITCH = Kind("", bool)
COUNT = Kind("N", int)
NUMBER = Kind("X", float)
NUMBERS = Kind("X,...", str)
NAME = Kind("NAME", str)
NAMES = Kind("NAMES", list)
TEXTS = Kind("TEXT", list)
HOW = Kind("HOW", str)
FILE = Kind("FILE", Path)
PAIRS = Kind("TRAIT=COLUMN", list)
SUFFIX = Kind("TEXT", str)


class Owner(NamedTuple):
    """The object that takes an option, where `fit` does not take it directly.

    Attributes:
        keyword: The keyword of `fit` that takes the object.
        class_name: Its public class.
        name: What the keyword's own flag calls it. With no name, any of its kind will do.
        others: The names of other objects of its kind that have the same fields.
    """

    keyword: str
    class_name: str
    name: str = ""
    others: tuple[str, ...] = ()

    def is_named(self, name: str) -> bool:
        return not self.name or name in (self.name, *self.others)


@dataclass(frozen=True)
class Option:
    """One thing that a user can set.

    Attributes:
        name: The keyword in Python and the key in a config file. The flag has - for _.
        kind: The kind of value.
        help: A sentence for `--help`, to which the default is added.
        default: The value in Python when the option is left out.
        unset: What the help says of the default, where its value would not explain it.
        of: The object that takes it, if `fit` does not.
        keyword: Its name in Python, where that differs from `name`.
        needs: Another option, without which this one is refused.
        recorded: Whether the record of a run keeps its value, to refuse resuming with another.
        incidental: Whether it has no bearing on the result, so that nothing keeps or repeats it.
        in_config: Whether a config file may set it.
        negatable: Whether a switch also has a --no- form, and is None when neither is given.
    """

    name: str
    kind: Kind
    help: str
    default: Any = None
    _: KW_ONLY
    unset: str | None = None
    of: Owner | None = None
    keyword: str = ""
    needs: str = ""
    recorded: bool = True
    incidental: bool = False
    in_config: bool = True
    negatable: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "keyword", self.keyword or self.name)
        if self.kind is SWITCH and not self.negatable:
            object.__setattr__(self, "default", False)

    def belongs_to(self, keyword: str, name: str) -> bool:
        """Whether the object of this name takes it, when given to `fit` by this keyword."""
        return self.of is not None and self.of.keyword == keyword and self.of.is_named(name)


class Group(list[Option]):
    """Options that go to the same place, and their heading in the help."""

    def __init__(self, title: str, *options: Option) -> None:
        super().__init__(options)
        self.title = title

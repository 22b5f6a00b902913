"""The symmetry that a CIF states: by operations, Hall symbol, name or number."""

from typing import NamedTuple

import gemmi

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.structures import space_groups
from stdask.structures.formats.cif_moments import has_magnetic_operations
from stdask.structures.formats.cif_tags import CifBlock
from stdask.structures.symmetry import Operations, as_set, fits, is_group, parsed

LISTED = "its list"


class SymmetryOption(NamedTuple):
    """One way to read the symmetry of a file."""

    operations: Operations
    name: str
    doubt: tuple[str, str] | None = None
    """The cause and the remedy of a refusal, unless the rest of the file bears this option out."""


def symmetries(block: CifBlock, cell: Array) -> list[SymmetryOption]:
    """The ways to read the block's symmetry, the likeliest first."""
    texts = block.column("_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz")
    if not texts:
        if has_magnetic_operations(block) or any("symop_ssg" in tag for tag in block):
            raise InputError("has a magnetic or a modulated space group; save it in P 1")
        return _named(block, cell) or [SymmetryOption(parsed(["x,y,z"]), "P 1")]
    listed = SymmetryOption(parsed(texts), LISTED)
    if not fits(listed.operations, cell):
        raise InputError("the cell does not fit the listed symmetry operations")
    try:
        named = _named(block, cell)
    except InputError:  # The list says everything, whatever the name.
        named = []
    in_list = as_set(listed.operations)
    if any(in_list == as_set(option.operations) for option in named):
        return [listed]
    larger = [option for option in named if in_list < as_set(option.operations)]
    complete = is_group(listed.operations)
    if not (complete or larger):
        raise InputError("its symmetry operations are no group; some are missing or mistyped")
    if not larger:
        return [listed]
    lack = f"it lists {len(in_list)} of the {len(larger[0].operations[0])} symmetry operations of"
    remedy = "list all, or name the group that the list is of"
    options = [
        whole._replace(doubt=(f"{lack} {whole.name}, and is read with all", remedy))
        for whole in larger
    ]
    doubt = f"{lack} {larger[0].name}, and is read with only those", remedy
    return [*options, listed._replace(doubt=doubt)] if complete else options


def stated_group(block: CifBlock) -> str:
    """The Hermann–Mauguin symbol, or nothing."""
    return block.text(
        "_space_group_name_h-m_alt",
        "_symmetry_space_group_name_h-m",
        "_space_group_name_h-m_full",
        "_space_group_name_h-m_ref",
        "_space_group_name_h-m",
    )


def _named(block: CifBlock, cell: Array) -> list[SymmetryOption]:
    hall = block.text("_space_group_name_hall", "_symmetry_space_group_name_hall")
    name = stated_group(block)
    number = block.text("_space_group_it_number", "_symmetry_int_tables_number")
    groups = space_groups.named(name) if name else []
    if hall:
        try:
            operations = space_groups.of_hall(hall)
        except InputError:
            if not groups:
                raise
        else:
            if groups and not _same_kind(operations, groups):
                raise InputError(f"the Hall symbol {hall!r} is not that of {name!r}; keep one")
            return _fitting([SymmetryOption(operations, f"the Hall symbol {hall}")], cell)
    if not (name or number):
        return []
    numbered = space_groups.settings_of(int(number)) if number.isdecimal() else []
    if groups and numbered and groups[0].number != int(number):
        raise InputError(f"the space group {name!r} does not have the number {number}; keep one")
    code = block.text("_space_group_it_coordinate_system_code", "_symmetry_space_group_setting")
    guessed = not groups and len({group.hm for group in numbered}) > 1
    if not groups and (not numbered or (name and guessed)):
        raise InputError(f"the space group {name or number!r} is unknown; list its operations")
    if not groups:
        axes = code.lstrip("12")
        groups = [group for group in numbered if axes and group.qualifier == axes]
        groups = groups or [group for group in numbered if group.hm == numbered[0].hm]
    groups = [group for group in groups if group.ext == code[:1].upper()] or groups
    options = [SymmetryOption(space_groups.operations_of(group), group.xhm()) for group in groups]
    options = _fitting(options, cell)
    if len(options) > 1 and options[0].name.endswith(":1"):
        doubt = (
            f"space group {groups[0].number} has two origins, and is read with the first",
            "end its name with :1 or :2",
        )
        options[0] = options[0]._replace(doubt=doubt)
    return options


def _same_kind(operations: Operations, groups: list[gemmi.SpaceGroup]) -> bool:
    """Whether a Hall symbol has as many rotations as the named group, in whatever setting."""
    rotations = {rotation.tobytes() for rotation in operations[0].round().astype(int)}
    return len(rotations) == len(groups[0].operations().sym_ops)


def _fitting(options: list[SymmetryOption], cell: Array) -> list[SymmetryOption]:
    if fitting := [option for option in options if fits(option.operations, cell)]:
        return fitting
    raise InputError(f"the cell does not fit {options[0].name}; list the symmetry operations")

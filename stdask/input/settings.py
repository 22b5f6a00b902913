"""Every key of the input file, with its default. Quantities are in Hartree atomic units."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator, field_validator, model_validator

from stdask.errors import InputError
from stdask.input.basis import BasisChoice
from stdask.input.eos import EosSettings
from stdask.input.frames import FrameChoice, Structures
from stdask.input.functionals import functional_name
from stdask.input.md import HOT, MdSettings
from stdask.input.methods import METHOD_NAMES
from stdask.input.model_settings import ModelKeys
from stdask.input.neb import NebSettings
from stdask.input.phonons import PhononSettings
from stdask.input.pseudopotentials import RETIRED_NAME, Pseudopotentials
from stdask.input.relax import RelaxSettings
from stdask.input.system_keys import Moments, elements_by_label, format_name
from stdask.input.tables import Table
from stdask.input.units import LENGTH, NUMBER
from stdask.input.values import (
    BY_ELEMENT,
    NOT_NEGATIVE,
    POSITIVE,
    Count,
    CountPerAxis,
    Energy,
    FieldStrength,
    FilePath,
    Flag,
    FlagOrAuto,
    Integer,
    Length,
    NucleusWidth,
    Number,
    choice,
    chosen_name,
    entries,
    real,
    show,
    without_numpy,
)

JOB_TABLES = ("relax", "md", "neb", "phonons", "eos")
"""The tables that only the job of the same name reads."""
_METHOD_OF_KEY = {
    "z": "st5",
    "coefficients": "st7-finite",
    **dict.fromkeys(("cutoff", "kpoints", "fragment", "metal", "basis", "tails"), "kohn-sham"),
}
# A solvent of this permittivity screens as a conductor would, to a thousandth.
_MOST_PERMITTIVITY = 1000
_PARTLY_OPEN = ("slab", "wire")


def _halo(value: object) -> Literal["auto"] | float:
    if isinstance(value, str) and value.strip().lower() == "auto":
        return "auto"
    try:
        length = real(value, LENGTH)
    except InputError as error:
        raise InputError(f"{error} ('auto' and inf are allowed too)") from None
    if length <= 0:
        raise InputError("must be greater than zero")
    return length


def _fragment(value: object) -> Literal["auto"] | tuple[float, ...]:
    value = without_numpy(value)
    edges = [_halo(edge) for edge in value] if isinstance(value, list | tuple) else [_halo(value)]
    if edges == ["auto"]:
        return "auto"
    if not 1 <= len(edges) <= 3 or "auto" in edges:
        raise InputError(f"must be 'auto', a length, or one for each axis, not {show(value)}")
    return tuple(map(float, edges))


_Fragment = Annotated[Literal["auto"] | tuple[float, ...], PlainValidator(_fragment)]


def _pair(value: object) -> str | Callable[[Any], Any]:
    if callable(value):
        return value
    return chosen_name(value, ("coulomb", "screened", "contact", "dipolar", "none"))


def _solvent(value: object) -> str | float | None:
    if isinstance(value, str) and value.strip()[:1].isalpha():
        name = chosen_name(value, ("water", "none"), " (a permittivity is allowed too)")
        return None if name == "none" else name
    if not 1 <= (permittivity := real(value, NUMBER)) <= _MOST_PERMITTIVITY:
        raise InputError(
            f"a permittivity must be between 1 and {_MOST_PERMITTIVITY}, not {show(value)}"
        )
    return permittivity


class _StructureKeys(Table):
    """The structure in [system], and the keys that apply to it only."""

    structure: Structures | None = None
    format: Annotated[str, PlainValidator(format_name)] | None = None
    elements: Annotated[dict[str, str], PlainValidator(elements_by_label)] | None = None
    frame: Integer | None = None
    frames: FrameChoice | None = None
    as_listed: Flag | None = None
    repeat: Annotated[tuple[Count, ...], entries(3, 3)] | None = None
    vacuum: Annotated[Length, POSITIVE] | None = None
    electric_field: Annotated[tuple[FieldStrength, ...], entries(3, 3)] | None = None
    pseudopotentials: Pseudopotentials = Field(default_factory=dict)
    gaussian_nuclei: Annotated[dict[str, NucleusWidth], BY_ELEMENT] = Field(default_factory=dict)

    @property
    def has_frames(self) -> bool:
        """Whether the input asks for many structures, as only a batch may."""
        return self.frames is not None or isinstance(self.structure, tuple)


class SystemSettings(ModelKeys, _StructureKeys):
    """[system]: atoms and their pseudopotentials, or a model potential, and the particles."""

    boundary: Annotated[str, choice("periodic", "open", "slab", "wire")] | None = None
    charge: Number = 0.0
    spin: FlagOrAuto = None
    magnetic_moments: Moments | None = None
    magnetization: Number | None = None

    @model_validator(mode="after")
    def _structure_or_model(self) -> Self:
        def given(table: type[Table]) -> list[str]:
            return [key for key in table.input_keys() if getattr(self, key) not in (None, (), {})]

        model = given(ModelKeys)
        if self.structure is None and not model:
            raise InputError("needs a structure, or the cell and the potential of a model")
        if self.structure is not None and model:
            raise InputError(f"{model[0]} is for a model, which takes the place of structure")
        if model and (atomic := given(_StructureKeys)):
            raise InputError(f"{atomic[0]} is for a structure only")
        if model and self.boundary in _PARTLY_OPEN:
            raise InputError(f'boundary = "{self.boundary}" is for a structure only')
        return self

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.vacuum is not None and self.boundary == "periodic":
            raise InputError('vacuum is for boundary = "open", "slab" or "wire" only')
        for key in ("magnetic_moments", "magnetization"):
            if getattr(self, key) is not None and self.spin is False:
                raise InputError(f"{key} cannot go with spin = false")
        files = self.pseudopotentials if isinstance(self.pseudopotentials, dict) else {}
        if both := sorted(files.keys() & self.gaussian_nuclei.keys()):
            raise InputError(
                f"both pseudopotentials and gaussian_nuclei name {', '.join(both)}; keep one"
            )
        return self


class GridSettings(Table):
    """[grid]: the real-space grid, and the chunks that it is cut into."""

    spacing: Annotated[Length, POSITIVE] | None = None
    shape: CountPerAxis | None = None
    chunks: CountPerAxis | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.spacing is not None and self.shape is not None:
            raise InputError("give spacing or shape, not both")
        if self.shape and self.chunks and len(self.shape) != len(self.chunks):
            raise InputError("shape and chunks must have the same number of entries")
        return self


class MethodSettings(Table):
    """[method]: how a potential is turned into a density."""

    name: Annotated[str, choice(*METHOD_NAMES)] = "st5"
    smearing: Annotated[Energy, NOT_NEGATIVE] = 0.0
    occupation: Annotated[str, choice("gaussian", "fermi-dirac", "cold")] = "gaussian"
    halo: Annotated[Literal["auto"] | float, PlainValidator(_halo)] = "auto"
    accuracy: Number = 1e-4
    z: Number | None = None
    coefficients: Annotated[tuple[Number, ...], entries(4, 4)] | None = None
    basis: BasisChoice | None = None
    tails: Flag | None = None
    cutoff: Annotated[Energy, POSITIVE] | None = None
    kpoints: CountPerAxis | None = None
    fragment: _Fragment | None = None
    metal: FlagOrAuto = None

    @field_validator("accuracy")
    @classmethod
    def _attainable(cls, accuracy: float) -> float:
        if not 1e-9 <= accuracy <= 1e-1:
            raise InputError(f"must be between 1e-9 and 0.1, not {accuracy:g}")
        return accuracy

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key, name in _METHOD_OF_KEY.items():
            if getattr(self, key) is not None and self.name != name:
                raise InputError(f'{key} is for the method "{name}" only, not "{self.name}"')
        if self.occupation == "cold" and self.name != "kohn-sham":
            raise InputError(f'occupation = "cold" is for "kohn-sham" only, not "{self.name}"')
        return self

    @property
    def temperature(self) -> float | None:
        """The electrons' k_B T, or None if their occupation is not that of Fermi and Dirac."""
        return self.smearing if self.occupation == "fermi-dirac" else None

    @property
    def is_hot(self) -> bool:
        return (self.temperature or 0.0) > HOT


class InteractionSettings(Table):
    """[interaction]: the pair potential, and the exchange–correlation functional."""

    pair: Annotated[str | Callable[[Any], Any], PlainValidator(_pair)] | None = None
    strength: Number | None = None
    screening_length: Annotated[Length, POSITIVE] | None = None
    softening: Annotated[Length, NOT_NEGATIVE] | None = None
    direct: Flag | None = None
    xc: Annotated[str, PlainValidator(functional_name)] | None = None
    dispersion: Annotated[str, choice("d3", "none")] = "none"
    solvent: Annotated[str | float | None, PlainValidator(_solvent)] | None = None
    solvent_radii: Annotated[dict[str, Annotated[Length, POSITIVE]], BY_ELEMENT] = Field(
        default_factory=dict
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.solvent_radii and not self.solvent:
            raise InputError("solvent_radii needs a solvent")
        return self

    @property
    def is_coulomb(self) -> bool:
        """Whether charges interact by the plain 1/r."""
        return self.pair in (None, "coulomb") and self.strength in (None, 1) and not self.softening


class ScfSettings(Table):
    """[scf]: where the self-consistent loop starts, when it stops, and how often it is saved."""

    tolerance: Annotated[Number, POSITIVE] = 1e-5
    energy_tolerance: Annotated[Energy, POSITIVE] | None = None
    max_iterations: Count = 100
    start: FilePath | None = None
    checkpoint_interval: Annotated[Number, NOT_NEGATIVE] | None = None


class Settings(Table):
    """A whole input, checked key by key but not yet resolved against its files."""

    system: SystemSettings
    grid: GridSettings = Field(default_factory=GridSettings)
    method: MethodSettings = Field(default_factory=MethodSettings)
    interaction: InteractionSettings = Field(default_factory=InteractionSettings)
    scf: ScfSettings = Field(default_factory=ScfSettings)
    relax: RelaxSettings = Field(default_factory=RelaxSettings)
    md: MdSettings = Field(default_factory=MdSettings)
    neb: NebSettings = Field(default_factory=NebSettings)
    phonons: PhononSettings = Field(default_factory=PhononSettings)
    eos: EosSettings = Field(default_factory=EosSettings)
    source: Path | None = Field(default=None, exclude=True)
    """The input file, if there is one. This is not an input key."""

    @model_validator(mode="after")
    def _without_retired_sodium(self) -> Self:
        given = self.system.pseudopotentials
        if isinstance(given, dict) and RETIRED_NAME in given.values():
            raise InputError(
                f'system.pseudopotentials.Na: "{RETIRED_NAME}" is not an input any more; remove '
                "it. A run that began with that sodium keeps it, and new runs get the corrected one"
            )
        return self

    def with_keys(self, keys: Mapping[str, object]) -> Self:
        """A copy with other values for keys such as "system.spin", which are not checked again."""
        tables: dict[str, Table] = {}
        for name, value in keys.items():
            table, key = name.split(".")
            tables[table] = tables.get(table, getattr(self, table)).model_copy(update={key: value})
        return self.model_copy(update=tables)

    def leaves_open(self, name: str) -> bool:
        """Whether a key such as "system.spin" is absent, or is "auto"."""
        table, key = name.split(".")
        keys = getattr(self, table)
        return key not in keys.model_fields_set or getattr(keys, key) in (None, "auto")

    def as_json(self) -> dict[str, Any]:
        """Every input key, in values that strict JSON can hold; a job's table only if given."""
        absent = set(JOB_TABLES) - self.model_fields_set
        return {name: keys for name, keys in _jsonable(self).items() if name not in absent}

    @property
    def highest_temperature(self) -> float:
        """The k_B T of the electrons or of a trajectory's atoms, whichever is higher."""
        return max(self.method.temperature or 0.0, self.md.temperature)

    @property
    def job_tables(self) -> list[str]:
        """The names of the jobs whose table is given, even as an empty one."""
        return [name for name in JOB_TABLES if name in self.model_fields_set]

    def fault(self, message: str) -> InputError:
        """An error that names the input file."""
        return InputError(f"{self.source}: {message}" if self.source else message)


def _jsonable(value: Any) -> Any:
    if isinstance(value, Table):
        return {key: _jsonable(getattr(value, key)) for key in value.input_keys()}
    if isinstance(value, dict):
        return {key: _jsonable(entry) for key, entry in value.items()}
    if isinstance(value, tuple | list):
        return [_jsonable(entry) for entry in value]
    if isinstance(value, Path) or (isinstance(value, float) and math.isinf(value)):
        return str(value)
    if hasattr(value, "get_chemical_formula"):
        return value.get_chemical_formula()
    return "function" if callable(value) else value

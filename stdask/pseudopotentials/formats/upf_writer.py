"""A local potential as a UPF file, which stdask, pw.x and DFTpy read."""

from xml.sax.saxutils import escape

import numpy as np

from stdask.arrays import Array
from stdask.pseudopotentials import functionals, radial
from stdask.pseudopotentials.atom_model import guess_density
from stdask.pseudopotentials.formats.mesh import even_radii
from stdask.pseudopotentials.formats.upf_projectors import RYDBERG
from stdask.pseudopotentials.species import Species

# The table goes on to this radius, in bohr, as those of other generators do.
_END = 16.0


def local_upf(species: Species, remarks: str = "") -> str:
    """The file's text. Its atomic density is only a guess, without which pw.x does not start."""
    radii, valence = even_radii(_END), species.valence
    functional = functionals.to_espresso(species.functional or "lda")
    return f"""<UPF version="2.0.1">
<PP_INFO>
{escape(remarks)}
</PP_INFO>
<PP_HEADER element="{species.symbol}" pseudo_type="NC" relativistic="no" is_ultrasoft="F"
 is_paw="F" is_coulomb="F" has_so="F" has_wfc="F" has_gipaw="F" core_correction="F"
 functional="{functional}" z_valence="{valence}" l_max="0" l_local="0" mesh_size="{len(radii)}"
 number_of_wfc="0" number_of_proj="0"/>
<PP_MESH>
{_section("PP_R", radii)}
{_section("PP_RAB", np.full_like(radii, radial.STEP))}
</PP_MESH>
{_section("PP_LOCAL", species.local_part(radii) / RYDBERG)}
<PP_NONLOCAL>
</PP_NONLOCAL>
<PP_PSWFC>
</PP_PSWFC>
{_section("PP_RHOATOM", 4 * np.pi * radii**2 * guess_density(species, radii))}
</UPF>
"""


def _section(name: str, values: Array) -> str:
    rows = (values[start : start + 4] for start in range(0, len(values), 4))
    lines = "\n".join(" ".join(f"{value:.12e}" for value in row) for row in rows)
    return f'<{name} type="real" size="{len(values)}" columns="4">\n{lines}\n</{name}>'

"""The solvers: each one's package, and the values of `method.name` that select it."""

SOLVERS = {
    "stdask.solvers.trotter": ("tf", "st3p", "st5", "st5-inf", "st7", "st7-finite", "stv"),
    "stdask.solvers.kinetic": ("wang-teter", "lkt"),
    "stdask.solvers.kohn_sham": ("kohn-sham",),
}
METHOD_NAMES = tuple(name for names in SOLVERS.values() for name in names)
KINETIC_FUNCTIONALS = SOLVERS["stdask.solvers.kinetic"]

"""Kinetic energy functionals: von Weizsäcker's term, plus a model of the Pauli energy."""

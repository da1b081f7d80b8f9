"""The simulator: a tapered steel bracket in plane stress, by finite elements.

It stands for any program of yours, and knows nothing of reliability. It reads one case as JSON
from its standard input and writes the results as JSON. Units are N, mm and kg.

    echo '{"root": 90, "tip": 30, "load": 5000, "modulus": 210e3}' | python plate.py
"""

import json
import sys

import numpy as np
from skfem import (
    Basis,
    ElementQuad2,
    ElementVector,
    LinearForm,
    MeshQuad,
    condense,
    solve,
)
from skfem.helpers import sym_grad
from skfem.models.elasticity import linear_elasticity, linear_stress

LENGTH, THICKNESS, POISSON, DENSITY = 500.0, 10.0, 0.3, 7.85e-6


def tapered_mesh(root: float, tip: float, rows: int) -> MeshQuad:
    square = MeshQuad.init_tensor(np.linspace(0, 1, 10 * rows + 1), np.linspace(-1, 1, rows + 1))
    square = square.with_boundaries(
        {
            "wall": lambda p: p[0] == 0,
            "end": lambda p: p[0] == 1,
            # The stress in a clamped corner is infinite, so it is read from a tenth along.
            "top": lambda p: (p[1] == 1) & (p[0] > 0.1),
        }
    )
    return square.morphed(
        lambda p: LENGTH * p[0], lambda p: p[1] * (root + (tip - root) * p[0]) / 2
    )


def analyse(root: float, tip: float, load: float, modulus: float, rows: int = 4) -> dict:
    """The bracket is `root` deep at the wall and `tip` deep at the end, where the load hangs."""
    basis = Basis(tapered_mesh(root, tip, rows), ElementVector(ElementQuad2()))
    lame = modulus * POISSON / (1 - POISSON**2), modulus / (2 + 2 * POISSON)  # of plane stress
    stiffness = THICKNESS * linear_elasticity(*lame).assemble(basis)
    force = LinearForm(lambda v, _: -load / tip * v[1]).assemble(basis.boundary("end"))
    displacement = solve(*condense(stiffness, force, D=basis.get_dofs("wall")))

    (sxx, sxy), (_, syy) = linear_stress(*lame)(
        sym_grad(basis.boundary("top").interpolate(displacement))
    )
    return {
        "mass": float(DENSITY * THICKNESS * basis.dx.sum()),
        "stress": float(np.sqrt(sxx**2 - sxx * syy + syy**2 + 3 * sxy**2).max()),
        "deflection": float(force @ displacement / load),
    }


if __name__ == "__main__":
    print(json.dumps(analyse(**json.load(sys.stdin))))

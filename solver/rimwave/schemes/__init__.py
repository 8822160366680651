"""One file for each method of time stepping."""

from rimwave.case.tables import Time
from rimwave.schemes.crank_nicolson import CrankNicolson
from rimwave.schemes.gauss import Gauss4, Gauss6
from rimwave.schemes.leapfrog import Leapfrog
from rimwave.schemes.revised_imex import RevisedImex
from rimwave.schemes.rk4 import RungeKutta4
from rimwave.schemes.scheme import Scheme
from rimwave.schemes.vanilla_imex import VanillaImex

_SCHEMES: dict[str, list[type[Scheme]]] = {
    "revised-imex": [RevisedImex],
    "vanilla-imex": [VanillaImex],
    "crank-nicolson": [CrankNicolson],
    "rk4": [RungeKutta4],
    "leapfrog": [Leapfrog],
    "gauss": [Gauss4, Gauss6],
}


def scheme_for(time: Time) -> type[Scheme]:
    family = _SCHEMES[time.scheme]
    return next((scheme for scheme in family if scheme.order == time.order), family[0])

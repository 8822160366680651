from rimwave.formula.expression import Expression, call, variable
from rimwave.formula.matrices import along
from rimwave.physics.medium import Medium
from rimwave.physics.part import Site
from rimwave.physics.terms import Term, U


class Bulk(Medium):
    """ρ u_tt + (α + β·∇) u_t − ∇·(c ∇u) + k u = f"""

    def terms(self, site: Site) -> list[Term]:
        return self.wave_equation(site, U, "positive", "positive")

    @property
    def normal_stiffness(self) -> Expression:
        """What a wall's equation takes for c."""
        normal = [variable(f"n{axis}") for axis in "xyz"]
        return along([x.symbolic for x in self.stiffness_entries], normal)

    @property
    def impedance(self) -> Expression:
        return call("sqrt", self.mass.symbolic * self.normal_stiffness)

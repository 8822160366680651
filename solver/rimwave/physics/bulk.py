from typing import Any, Self

from pydantic import model_validator

from rimwave.formula.expression import Expression, call, variable
from rimwave.formula.matrices import along
from rimwave.keys.table import key
from rimwave.physics.attenuation import Attenuation
from rimwave.physics.medium import Medium
from rimwave.physics.part import Site
from rimwave.physics.terms import Term, U


class Bulk(Medium):
    """ρ u_tt + (α + β·∇) u_t − ∇·(c ∇u) + k u = f"""

    attenuation: Attenuation | None = key(
        None,
        "A loss that is a power of the frequency, as "
        "`{coefficient = a, power = y, frequency = f₀, band = [low, high]}`.",
    )

    @model_validator(mode="after")
    def _attenuation_has_one_speed(self) -> Self:
        c = self.stiffness
        if self.attenuation and (isinstance(c, list) or "t" in c.expression.variables):
            raise ValueError(
                "'attenuation' needs a wave speed, so the stiffness must be steady and no matrix. "
                "Use 'relaxation' instead"
            )
        if self.attenuation and self.relaxation:
            raise ValueError("'attenuation' states the whole memory. Remove it, or 'relaxation'")
        return self

    @property
    def attenuates(self) -> bool:
        return bool(self.attenuation and self.attenuation.coefficient)

    @property
    def speed(self) -> Expression:
        return call("sqrt", self.stiffness_entries[0].symbolic / self.mass.symbolic)

    def fitted(self, key: str, slowest: float, fastest: float) -> tuple[Self, dict[str, Any]]:
        """One that `attenuates`, once its fit is made, and its entry in the summary."""
        assert self.attenuation
        fitted, report = self.attenuation.fitted(f"{key}.attenuation", slowest, fastest)
        return self.model_copy(update={"attenuation": fitted}), {"on": self.label} | report

    @property
    def static_share(self) -> Expression:
        if self.attenuation and self.attenuates:
            return self.attenuation.static_share(self.speed)
        return super().static_share

    @property
    def relaxations(self) -> dict[str, tuple[Expression, Expression]]:
        if self.attenuation and self.attenuates:
            found = self.attenuation.relaxations(self.speed)
            return {f"attenuation[{index}]": x for index, x in enumerate(found)}
        return super().relaxations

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

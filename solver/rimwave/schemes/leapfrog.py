from rimwave.algebra.operator import Operator
from rimwave.schemes.revised_imex import RevisedImex
from rimwave.schemes.scheme import ExplicitScheme


class Leapfrog(RevisedImex, ExplicitScheme):
    """Störmer-Verlet: the revised IMEX step, explicit in the stiffness that carries waves.

    Order 2. Stable while τ ω ≤ 2 for the highest frequency ω, whatever the damping and the springs
    that it solves for. With a lumped mass that solve is node by node.
    """

    phase_error = -1 / 24
    stable_angle = 2.0

    def implicit_stiffness(self, t: float, tau: float) -> Operator:
        split, spectrum = self.system.split, self.solver.spectrum
        springs = split.implicit + split.layer_implicit
        return springs + spectrum.small_cells_for(tau, 2) if self.system.is_local else springs

    def stability_limit(self, end: float) -> float:
        if self.system.is_local:
            return self.limit_by_stiffness
        return 2 / max(self.solver.spectrum.frequency, 1e-300)

    def prepare(self, tau: float) -> None:
        pass

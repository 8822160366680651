"""From a case and a mesh to M u'' + B(t) u' + K u = F(t, u)."""

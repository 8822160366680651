// A room with a sofa, a table and a cupboard, in metres. Its air is a grid of blocks of hexahedra.
SetFactory("OpenCASCADE");
side = 0.6;  // of a cell
xs[] = {0, 1.2, 1.8, 3.6, 4.2, 6.0, 8.4};
ys[] = {0, 0.6, 1.2, 2.4, 3.6, 6.0, 6.6};
zs[] = {0, 0.6, 1.2, 2.4, 3.6};

For i In {0:5}
  For j In {0:5}
    For k In {0:3}
      in_sofa = i >= 1 && i <= 3 && j + k <= 1;
      in_table = i == 2 && j == 3 && k == 0;
      in_cupboard = i == 5 && j == 5 && k <= 2;
      If (!(in_sofa || in_table || in_cupboard))
        Box(newv) = {xs[i], ys[j], zs[k], xs[i + 1] - xs[i], ys[j + 1] - ys[j], zs[k + 1] - zs[k]};
      EndIf
    EndFor
  EndFor
EndFor
Coherence;

edges[] = Curve{:};
For n In {0:#edges[] - 1}
  b[] = BoundingBox Curve{edges[n]};
  Transfinite Curve{edges[n]} = 1 + Round((b[3] + b[4] + b[5] - b[0] - b[1] - b[2])/side);
EndFor
Transfinite Surface{:};
Recombine Surface{:};
Transfinite Volume{:};

// Each material takes the outer faces within a box.
skin[] = Abs(CombinedBoundary{Volume{:};});
inner[] = Surface{:};
inner[] -= skin[];
e = 0.01; taken[] = {};
Macro Take
  taken[] = Surface In BoundingBox{b[0] - e, b[1] - e, b[2] - e, b[3] + e, b[4] + e, b[5] + e};
  taken[] -= inner[];
  skin[] -= taken[];
Return
b[] = {0, 0, 0, 8.4, 6.6, 0}; Call Take;
Physical Surface("floor") = {taken[]};
b[] = {0, 0, 3.6, 8.4, 6.6, 3.6}; Call Take;
Physical Surface("ceiling") = {taken[]};
b[] = {0, 1.2, 1.2, 0, 6.0, 2.4}; Call Take;
Physical Surface("window") = {taken[]};
b[] = {1.2, 0, 0, 4.2, 1.2, 1.2}; Call Take;
Physical Surface("sofa") = {taken[]};
b[] = {1.8, 2.4, 0, 3.6, 3.6, 0.6}; Call Take;
Physical Surface("table") = {taken[]};
b[] = {6.0, 6.0, 0, 8.4, 6.6, 2.4}; Call Take;
Physical Surface("cupboard") = {taken[]};
Physical Surface("walls") = {skin[]};
Physical Volume("air") = {Volume{:}};

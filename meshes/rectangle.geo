// The rectangle [0, lx] x [0, ly]. rimwave sets these constants, then scales and moves the nodes.
DefineConstant[size = 0.1, structured = 0, lx = 1, ly = 1];

Point(1) = {0, 0, 0, size};
Point(2) = {lx, 0, 0, size};
Point(3) = {lx, ly, 0, size};
Point(4) = {0, ly, 0, size};
For k In {1:4}
  Line(k) = {k, k%4 + 1};
EndFor
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};

If (structured)
  Transfinite Curve{1, 3} = Max(1, Round(lx/size)) + 1;
  Transfinite Curve{2, 4} = Max(1, Round(ly/size)) + 1;
  Transfinite Surface{1};
  Recombine Surface{1};
EndIf

Physical Curve("left", 1) = {4};
Physical Curve("right", 2) = {2};
Physical Curve("bottom", 3) = {1};
Physical Curve("top", 4) = {3};
Physical Surface("bulk", 1) = {1};

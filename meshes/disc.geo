// The unit disc. rimwave sets these constants and scales the nodes to the radius.
DefineConstant[size = 0.1, structured = 0, divisions = 16];

Point(100) = {0, 0, 0};
For k In {1:4}
  angle = (2*k - 1)*Pi/4;
  Point(k) = {Cos(angle), Sin(angle), 0, size};
EndFor
For k In {1:4}
  Circle(k) = {k, 100, k%4 + 1};
EndFor

If (structured)
  // The paper's mesh: a square and four patches around it, each cut divisions x divisions.
  corner = Sqrt(2) - 1;
  For k In {1:4}
    angle = (2*k - 1)*Pi/4;
    Point(10 + k) = {corner*Cos(angle), corner*Sin(angle), 0};
    Line(20 + k) = {10 + k, k};
  EndFor
  For k In {1:4}
    next = k%4 + 1;
    Line(10 + k) = {10 + k, 10 + next};
    Curve Loop(k) = {20 + k, k, -(20 + next), -(10 + k)};
    Plane Surface(k) = {k};
  EndFor
  Curve Loop(5) = {11:14};
  Plane Surface(5) = {5};
  Transfinite Curve{:} = divisions + 1;
  Transfinite Surface{:};
  Recombine Surface{:};
Else
  Curve Loop(1) = {1:4};
  Plane Surface(1) = {1};
EndIf

Physical Curve("rim", 1) = {1:4};
Physical Surface("bulk", 1) = Surface{:};

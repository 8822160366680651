// A ring of outer radius 1. rimwave sets these constants and scales the nodes to the radius.
DefineConstant[size = 0.1, structured = 0, inner = 0.5];

// Along a small hole the cells are shorter than `size`, or they would fold when curved.
Point(100) = {0, 0, 0};
For k In {1:4}
  Point(k) = {Cos(k*Pi/2), Sin(k*Pi/2), 0, size};
  Point(10 + k) = {inner*Cos(k*Pi/2), inner*Sin(k*Pi/2), 0, Min(size, inner/2)};
EndFor
For k In {1:4}
  Circle(k) = {k, 100, k%4 + 1};
  Circle(10 + k) = {10 + k, 100, 10 + k%4 + 1};
EndFor

If (structured)
  For k In {1:4}
    Line(20 + k) = {10 + k, k};
  EndFor
  For k In {1:4}
    Curve Loop(k) = {20 + k, k, -(20 + k%4 + 1), -(10 + k)};
    Plane Surface(k) = {k};
  EndFor
  Transfinite Curve{1:4, 11:14} = Max(2, Round(Pi/2/size)) + 1;
  Transfinite Curve{21:24} = Max(1, Round((1 - inner)/size)) + 1;
  Transfinite Surface{:};
  Recombine Surface{:};
Else
  Curve Loop(1) = {1:4};
  Curve Loop(2) = {11:14};
  Plane Surface(1) = {1, 2};
EndIf

Physical Curve("outer", 1) = {1:4};
Physical Curve("inner", 2) = {11:14};
Physical Surface("bulk", 1) = Surface{:};

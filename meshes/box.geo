// The box [0, lx] x [0, ly] x [0, lz]. rimwave sets these constants, then scales and moves the nodes.
DefineConstant[size = 0.1, structured = 0, lx = 1, ly = 1, lz = 1];
DefineConstant[periodicX = 0, periodicY = 0, periodicZ = 0];

SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, lx, ly, lz};
MeshSize{:} = size;

If (structured)
  Transfinite Curve{9:12} = Max(1, Round(lx/size)) + 1;
  Transfinite Curve{2, 4, 6, 8} = Max(1, Round(ly/size)) + 1;
  Transfinite Curve{1, 3, 5, 7} = Max(1, Round(lz/size)) + 1;
  Transfinite Surface{:};
  Recombine Surface{:};
  Transfinite Volume{1};
Else
  If (periodicX)
    Periodic Surface{2} = {1} Translate{lx, 0, 0};
  EndIf
  If (periodicY)
    Periodic Surface{4} = {3} Translate{0, ly, 0};
  EndIf
  If (periodicZ)
    Periodic Surface{6} = {5} Translate{0, 0, lz};
  EndIf
EndIf

Physical Surface("left", 1) = {1};
Physical Surface("right", 2) = {2};
Physical Surface("front", 3) = {3};
Physical Surface("back", 4) = {4};
Physical Surface("bottom", 5) = {5};
Physical Surface("top", 6) = {6};
Physical Volume("bulk", 1) = {1};

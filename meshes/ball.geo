// The unit ball. rimwave sets these constants and scales the nodes to the radius.
DefineConstant[size = 0.1, structured = 0, divisions = 8];

// The sphere is a cube blown up: six patches, and no poles. These are the cube's corners, the two
// ends of each edge, and the four edges of each face.
cornerX[] = {-1, 1, 1, -1, -1, 1, 1, -1};
cornerY[] = {-1, -1, 1, 1, -1, -1, 1, 1};
cornerZ[] = {-1, -1, -1, -1, 1, 1, 1, 1};
ends[] = {1,2, 2,3, 3,4, 4,1, 5,6, 6,7, 7,8, 8,5, 1,5, 2,6, 3,7, 4,8};
edges[] = {1,2,3,4, 5,6,7,8, 1,10,-5,-9, 2,11,-6,-10, 3,12,-7,-11, 4,9,-8,-12};

Point(100) = {0, 0, 0};
For k In {0:7}
  Point(k + 1) = {cornerX[k]/Sqrt(3), cornerY[k]/Sqrt(3), cornerZ[k]/Sqrt(3), size};
EndFor
For k In {0:11}
  Circle(k + 1) = {ends[2*k], 100, ends[2*k + 1]};
EndFor
For k In {0:5}
  Curve Loop(k + 1) = {edges[{4*k:4*k + 3}]};
  Surface(k + 1) = {k + 1} In Sphere {100};
EndFor

If (structured)
  // Seven blocks: an inner cube (numbers 21 up), and walls (41 up) from its edges to the sphere.
  half = 0.25;
  For k In {0:7}
    Point(21 + k) = {half*cornerX[k], half*cornerY[k], half*cornerZ[k]};
    Line(41 + k) = {21 + k, k + 1};
  EndFor
  For k In {0:11}
    Line(21 + k) = {20 + ends[2*k], 20 + ends[2*k + 1]};
    Curve Loop(41 + k) = {40 + ends[2*k], k + 1, -(40 + ends[2*k + 1]), -(21 + k)};
    Plane Surface(41 + k) = {41 + k};
  EndFor
  For k In {0:5}
    For j In {0:3}
      edge = edges[4*k + j];
      loop[j] = edge + 20*edge/Fabs(edge);
      walls[j] = 40 + Fabs(edge);
    EndFor
    Curve Loop(21 + k) = {loop[]};
    Plane Surface(21 + k) = {21 + k};
    Surface Loop(k + 1) = {k + 1, 21 + k, walls[]};
    Volume(k + 1) = {k + 1};
  EndFor
  Surface Loop(7) = {21:26};
  Volume(7) = {7};
  Transfinite Curve{:} = divisions + 1;
  Transfinite Surface{:};
  Recombine Surface{:};
  Transfinite Volume{:};
Else
  Surface Loop(1) = {1:6};
  Volume(1) = {1};
EndIf

Physical Surface("rim", 1) = {1:6};
Physical Volume("bulk", 1) = Volume{:};

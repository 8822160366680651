"""From a shape or a file to a `PlainMesh`."""

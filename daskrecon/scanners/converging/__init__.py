"""What the scanners share whose lines meet in a focus: fans, cones and pinholes."""

"""What the scanners share whose bins are pairs of crystals in three dimensions."""

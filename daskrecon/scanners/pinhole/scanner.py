"""The physics of pinholes."""

from daskrecon.scanners.converging.scanner import ConvergingScanner


class PinholeScanner(ConvergingScanner):
    kinds = ("emission",)

    def why_no_fbp(self, attenuated: bool) -> str | None:
        return "fbp cannot undo a pinhole's fall-off, or pictures that overlap; use --method osem"

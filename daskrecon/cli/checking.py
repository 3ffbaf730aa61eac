"""The command that holds a scan against its counts."""

import json

import daskrecon as dr
from daskrecon.cli.computing import check_preview, open_input, write_preview
from daskrecon.cli.flags import Flags, Inputs, Json, Overwrite, Preview, Quiet
from daskrecon.cli.terminal import FAILED, reported, say
from daskrecon.text import as_text


def check(
    source: Inputs,
    *,
    preview: Preview = None,
    as_json: Json = False,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
    scan_flags: Flags,
) -> None:
    """Say whether a scan's description fits its counts. The exit status is 1 if it does not.

    daskrecon check scan.dcm --mu-map ct/ --preview check.png
    """
    with reported():
        check_preview(preview, overwrite)
        findings = dr.check(open_input(source, scan_flags, quiet, preview))
        listed = [each._asdict() for each in findings]
        say(json.dumps(listed, indent=1) if as_json else as_text(findings.describe()))
        if preview:
            write_preview(findings.plot(), preview)
    if findings:
        raise SystemExit(FAILED)

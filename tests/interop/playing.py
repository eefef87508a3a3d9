"""ffmpeg as a player that reports what it decodes."""

from pathlib import Path

from harness import run
from servers import environment

FFMPEG = ("ffmpeg", "-nostdin", "-v", "error", "-xerror")
TO_CHECKSUMS = ("-map", "0:v", "-map", "0:a", "-f", "framemd5", "-")


def ffmpeg(*arguments: str | Path) -> str:
    return run(*FFMPEG, *arguments, env=environment())


def checksums(report: str) -> dict[str, list[str]]:
    """The MD5 of each decoded picture and each block of sound, in order."""
    rows = [line.split(",") for line in report.splitlines() if not line.startswith("#")]
    return {
        kind: [row[5].strip() for row in rows if int(row[0]) == stream]
        for stream, kind in enumerate(("video", "audio"))
    }


def frames(source: str | Path, *options: str) -> dict[str, list[str]]:
    return checksums(ffmpeg(*options, "-i", source, *TO_CHECKSUMS))

"""Fetch the few browser scripts that come from npm. They are never committed."""

import shutil
import subprocess
import tarfile
import tempfile
from pathlib import Path, PurePosixPath

from publishing import BUILD, PublishingError

_REQUIRE_JS = "https://cdnjs.cloudflare.com/ajax/libs/require.js/2.3.6/require.min.js"


def package(spec: str, folder: str) -> Path:
    """Return a directory with the scripts and styles in one folder of a package, such as "lib"."""
    target = BUILD / "npm" / spec
    if target.exists():
        return target
    npm = shutil.which("npm")
    if not npm:
        raise PublishingError("npm was not found; install Node.js, which includes it")
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
        # `pack` takes the one archive, and none of the hundreds of packages that it was built from.
        command = [npm, "pack", spec, "--silent", "--fetch-retries=0", "--fetch-timeout=60000"]
        if subprocess.run(command, cwd=scratch, capture_output=True).returncode:
            raise PublishingError(f"npm could not fetch {spec}; check the network")
        files = Path(scratch, "files")
        files.mkdir()
        with tarfile.open(next(Path(scratch).glob("*.tgz"))) as archive:
            for member in archive:
                name = PurePosixPath(member.name)
                if name.parent == PurePosixPath("package", folder) and name.suffix in (
                    ".js",
                    ".css",
                ):
                    content = archive.extractfile(member)
                    (files / name.name).write_bytes(content.read() if content else b"")
        files.rename(target)
    return target


def live_scripts() -> Path:
    """Return thebe, with a Markdown parser and what it would load from a CDN put beside it."""
    thebe, require = package("thebe@0.9.3", "lib"), package("requirejs@2.3.8", "")
    shutil.copy(require / "require.js", thebe)
    shutil.copy(package("marked@18.4.2", "lib") / "marked.esm.js", thebe)
    source = (thebe / "index.js").read_bytes()
    (thebe / "thebe.js").write_bytes(source.replace(_REQUIRE_JS.encode(), b"/_live/require.js"))
    (thebe / "no-mathjax.js").touch()  # the page has its own
    return thebe

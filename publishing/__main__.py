"""The commands behind `run.py`, which has checked their arguments and set up the environment."""

import argparse
import os
import signal
import subprocess
import sys
import time
import webbrowser
from contextlib import ExitStack
from pathlib import Path

from nbclient.exceptions import CellExecutionError

import run
from publishing import BUILD, PublishingError, build, notebooks, npm, outputs, reader, site
from publishing.serve import BookServer, jupyter_server, serving


def read(pages: Path, folder: Path, port: int, open_browser: bool) -> None:
    for path in reader.copy_chapters(folder):
        print(f"Kept your edited {path}. The book's chapter is newer; rename yours to get it.")
    with ExitStack() as stack:
        server = stack.enter_context(serving(BookServer(pages, port)))
        launch: dict[str, object] = {}
        server.launch = launch
        try:
            launch["jupyter"] = stack.enter_context(jupyter_server(folder, server.origin))
            server.scripts = npm.live_scripts()
        except PublishingError as error:
            launch["advice"] = (
                f"Cells cannot run in the page: {error}. Then run this command again."
            )
            print(launch["advice"])
        print(f"\nThe book is at {server.origin}/  (Ctrl-C stops it)", flush=True)
        # With no screen, webbrowser would start a text browser and wait for it.
        has_screen = sys.platform != "linux" or {"DISPLAY", "WAYLAND_DISPLAY"} & set(os.environ)
        if open_browser and has_screen:
            webbrowser.open(f"{server.origin}/")
        try:
            while True:
                time.sleep(1)
        except KeyboardInterrupt:
            print("\nStopping.")


def dispatch(options: argparse.Namespace) -> None:
    if options.command == "read":
        read(build.html(), reader.FOLDER, options.port, not options.no_browser)
    elif options.command == "build":
        build.html()
    elif options.command == "notebooks":
        reader.copy_chapters(reader.FOLDER)
        print(f"The chapters are in {reader.FOLDER}")
    elif options.command == "refresh":
        for path in options.notebooks:
            if not path.is_file():
                raise PublishingError(f"There is no notebook {path}")
        outputs.refresh(options.notebooks or notebooks())
    elif options.command == "site":
        repository = options.repository and site.repository_name(options.repository)
        site.assemble(build.html(), BUILD / "site", repository)
        print(f"The site is in {BUILD / 'site'}")
    else:
        print(f"The PDF is {build.pdf()}")


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        dispatch(run.parse(sys.argv[1:])[0])
    except (PublishingError, CellExecutionError) as error:
        sys.exit(str(error))
    except subprocess.CalledProcessError as error:
        sys.exit(error.returncode)
    except KeyboardInterrupt:
        sys.exit(130)

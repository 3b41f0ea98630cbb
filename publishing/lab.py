"""Run JupyterLab until standard input closes, so that it cannot outlive whatever started it."""

import os
import sys
import threading

from jupyter_server.serverapp import ServerApp
from jupyterlab.labapp import LabApp
from tornado.ioloop import IOLoop

from publishing.serve import LOOPBACK


def stop_at_end_of_input(app: ServerApp, loop: IOLoop) -> None:
    while os.read(sys.stdin.fileno(), 1):
        pass
    loop.add_callback(app.stop)


if __name__ == "__main__":
    folder, origin = sys.argv[1:]
    server = LabApp.initialize_server(
        [
            f"--ServerApp.ip={LOOPBACK}",
            "--ServerApp.port=8888",
            "--ServerApp.port_retries=200",
            "--ServerApp.allow_remote_access=False",
            f"--ServerApp.allow_origin={origin}",
            f"--ServerApp.root_dir={folder}",
            "--ServerApp.allow_root=True",
            "--no-browser",
            # These would call out to the internet.
            "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
            "--LabApp.news_url=None",
            "--LabApp.extension_manager=readonly",
        ]
    )
    threading.Thread(
        target=stop_at_end_of_input, args=(server, server.io_loop), daemon=True
    ).start()
    server.start()

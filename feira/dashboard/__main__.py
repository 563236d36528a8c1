"""The dashboard's own process, which `feira.dashboard.serve` starts. It answers with one line of JSON."""

import json
import os
import pickle
import sys
import threading
from urllib.parse import urlsplit

from feira.dashboard.app import create_app
from feira.dashboard.feed import Settings, unpack
from feira.dashboard.history import History
from feira.dashboard.routes import dashboard_router
from feira.dashboard.views import Views
from feira.web.server import serve
from protocol.errors import InputError


def main() -> None:
    if hasattr(os, "nice"):
        os.nice(5)  # Where cores are few, the market goes first.

    settings: Settings = pickle.load(sys.stdin.buffer)
    snapshots, history = unpack(sys.stdin.buffer), History(settings.ledger)
    views = Views(next(snapshots), history, settings.secret)
    router = dashboard_router(views, refresh_seconds=settings.refresh_seconds, generated=settings.generated)
    app = create_app(settings.secret, dashboard=router, key_of=views.key_of)
    app.state.ledger = settings.ledger
    try:
        with serve(app, host=settings.host, port=settings.port) as address:
            print(json.dumps({"port": urlsplit(address).port}), flush=True)
            threading.Thread(target=history.keep_auditing, name="audit", daemon=True).start()
            for status in snapshots:
                views.update(status)
    except InputError as error:
        print(json.dumps({"cause": error.cause, "remedy": error.remedy}), flush=True)


if __name__ == "__main__":
    main()

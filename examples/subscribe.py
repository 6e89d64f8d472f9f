"""A copy of a prefix that stays correct through outages, packs and restores: python3 subscribe.py ws://127.0.0.1:8100 flags/"""

import asyncio
import json
import os
import sys
from urllib.parse import urlencode

import websockets


async def replicate(server, prefix, token, on_change):
    objects, cursor, slack = {}, {}, 1
    while True:
        url = f"{server.rstrip('/')}/v1/invalidations/stream?" + urlencode({"prefix": prefix, "values": "true", "snapshot": "true", **cursor})
        hello, gathered, live = {"heartbeat_ms": 5000}, {}, False
        try:
            async with websockets.connect(url, subprotocols=["tidemark"] + [f"tidemark.token.{token}"] * bool(token), max_size=None, ping_interval=None) as socket:
                while True:
                    message = json.loads(await asyncio.wait_for(socket.recv(), (hello["heartbeat_ms"] / 500 + 1) * slack))
                    if message["type"] == "hello":
                        hello = message
                    elif message["type"] == "snapshot":
                        gathered.update((o["key"], o) for o in message["objects"])
                        live = False
                        if not message["more"]:
                            objects, gathered, hello["last_tid"] = gathered, {}, message["tid"]
                            cursor = {"store_id": hello["store_id"], "since": message["tid"]}
                    elif message["type"] == "bookmark":
                        cursor["since"], live, slack = message["tid"], message["tid"] >= hello["last_tid"], 1
                    for transaction in message.get("transactions", []):
                        cursor["since"] = transaction["tid"]
                        for change in transaction["changes"]:
                            objects[change["key"]] = {"tid": transaction["tid"], **change}
                            if change["deleted"]:
                                del objects[change["key"]]
                    on_change(objects, live)
        except (OSError, asyncio.TimeoutError, websockets.WebSocketException) as error:
            # A long message on a slow link looks like silence, so each silence doubles the patience until a bookmark gets through.
            slack *= 2 if isinstance(error, asyncio.TimeoutError) else 1
            if isinstance(error, websockets.InvalidHandshake) and " 40" in str(error):
                raise  # The request or its token is refused, which waiting will not mend.
            on_change(objects, False)
            await asyncio.sleep(0.5)


def show(objects, live):
    texts = {key: o.get("text") for key, o in objects.items()}
    print("live" if live else "stale", json.dumps(texts, sort_keys=True, separators=(",", ":")), flush=True)


server, prefix = sys.argv[1:] + ["ws://127.0.0.1:8100", ""][len(sys.argv) - 1:]
asyncio.run(replicate(server, prefix, os.environ.get("TIDEMARK_TOKEN"), show))

"""Refuses the first batch of the stream `s`, and acknowledges the rest up to the event `e`."""

import asyncio
import json
import sys

import websockets


async def main(url):
    async with websockets.connect(url) as socket:
        await socket.send(json.dumps({"type": "start", "stream": "s"}))
        async for message in socket:
            batch = json.loads(message)
            number, topics = batch["batchNumber"], [it["topic"] for it in batch["events"]]
            answer = "nack" if number == 1 else "ack"
            print(answer, number, *topics, flush=True)
            await (await socket.ping())
            await socket.send(json.dumps({"type": answer, "stream": batch["stream"], "batchNumber": number}))
            if "e" in topics:
                break
    assert socket.close_code == 1000, socket.close_code


asyncio.run(main(sys.argv[1]))
